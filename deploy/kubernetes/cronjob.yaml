# The nightly job in one pod. Set the image and the two roots, then:  kubectl apply -f cronjob.yaml
apiVersion: batch/v1
kind: CronJob
metadata:
  name: sandwich-nightly
spec:
  schedule: "0 2 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  # With the deadline below, every retry starts on the same UTC date and so resumes the same target.
  startingDeadlineSeconds: 3600
  jobTemplate:
    spec:
      activeDeadlineSeconds: 72000
      backoffLimit: 4
      # Two pods at once would compete for the target.
      podReplacementPolicy: Failed
      podFailurePolicy:
        rules:
          # An eviction or a preemption uses up no retry.
          - action: Ignore
            onPodConditions:
              - type: DisruptionTarget
                status: "True"
          # Only a passing failure (75), SIGKILL (137) and SIGTERM (143) are worth a retry.
          - action: FailJob
            onExitCodes:
              containerName: sandwich
              operator: NotIn
              values: [75, 137, 143]
      template:
        spec:
          restartPolicy: Never
          terminationGracePeriodSeconds: 60
          securityContext:
            runAsNonRoot: true
            seccompProfile:
              type: RuntimeDefault
          containers:
            - name: sandwich
              image: sandwich-dask:0.2.0
              args: [run, /etc/sandwich/nightly.toml, --memory-limit, 6GiB]
              env:
                - name: SOURCE_ROOT
                  value: s3://example-bucket/raw
                - name: TARGET_ROOT
                  value: s3://example-bucket/smooth
              envFrom:
                - secretRef:
                    name: sandwich-storage
                    optional: true
              resources:
                requests: {cpu: "4", memory: 8Gi}
                limits: {cpu: "4", memory: 8Gi}
              securityContext:
                allowPrivilegeEscalation: false
                capabilities:
                  drop: [ALL]
