# A DaskJob has no schedule, so this CronJob submits daskjob.yaml and waits for its result.
#
#   kubectl create configmap sandwich-daskjob --from-file=daskjob.yaml
#   kubectl apply -f daskjob-cronjob.yaml
apiVersion: v1
kind: ServiceAccount
metadata:
  name: sandwich-submit
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: sandwich-submit
rules:
  - apiGroups: [kubernetes.dask.org]
    resources: [daskjobs]
    verbs: [create, delete, get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: sandwich-submit
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: sandwich-submit
subjects:
  - kind: ServiceAccount
    name: sandwich-submit
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: sandwich-submit
spec:
  schedule: "0 2 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 3600
  jobTemplate:
    spec:
      activeDeadlineSeconds: 72000
      # A DaskJob does not pass on the exit status, so any failure is submitted again, and resumes.
      backoffLimit: 2
      template:
        spec:
          serviceAccountName: sandwich-submit
          restartPolicy: Never
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
          # Init containers run one after another, which spares the image a shell.
          initContainers:
            - name: delete-previous
              image: &kubectl rancher/kubectl:v1.35.0
              args: [delete, daskjob/sandwich, --ignore-not-found, --cascade=foreground]
            - name: submit
              image: *kubectl
              args: [create, --filename=/manifests/daskjob.yaml]
              volumeMounts:
                - {name: manifests, mountPath: /manifests, readOnly: true}
            - name: wait
              image: *kubectl
              args: [wait, daskjob/sandwich, "--for=jsonpath={.status.endTime}", --timeout=20h]
          containers:
            - name: check
              image: *kubectl
              args:
                - wait
                - daskjob/sandwich
                - --for=jsonpath={.status.jobStatus}=Successful
                - --timeout=30s
          volumes:
            - name: manifests
              configMap:
                name: sandwich-daskjob
