site_name: sandwich-dask
site_description: Smooth arrays too large for memory, with the amount chosen from the data
site_dir: build/site
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
extra_css: [site.css]
watch: [README.md, CONTRIBUTING.md, sandwich_dask]

theme:
  name: material
  font: false # the theme's own would come from Google
  icon:
    logo: material/blur
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search:
      separator: '[\s\-_.,=()"]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - An MRI scan with a mask: tutorials/mri.md
      - A large microscopy stack: tutorials/microscopy.md
      - A climate trend: tutorials/climate.md
  - Smoothing:
      - Terms: terms.md
      - methods.md
      - smoothness.md
      - noise.md
      - Missing data: missing-data.md
      - Other tools: alternatives.md
  - Files and clusters:
      - formats.md
      - imaging-formats.md
      - jobs.md
      - deploy.md
  - Other models:
      - Points and covariance: points-and-covariance.md
      - kernel-smoothers.md
  - Reference:
      - cli.md
      - api.md
      - reference.md
      - upgrading.md
  - Background:
      - The mathematics: method.md
      - performance.md
      - validation.md
      - architecture.md
      - contributing.md
