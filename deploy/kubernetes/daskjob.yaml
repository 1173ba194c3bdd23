# The nightly job on a cluster that the Dask operator starts for it and deletes afterwards.
# Run it once with `kubectl create -f daskjob.yaml`, or every night with daskjob-cronjob.yaml.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: sandwich
spec:
  job:
    spec:
      # The operator deletes the cluster only once this pod has ended.
      restartPolicy: Never
      securityContext: &non-root
        runAsNonRoot: true
      containers:
        - name: sandwich
          image: &image sandwich-dask:0.2.0
          # The operator sets DASK_SCHEDULER_ADDRESS in this pod and in the workers.
          args: [run, /etc/sandwich/nightly.toml]
          env:
            - name: SOURCE_ROOT
              value: s3://example-bucket/raw
            - name: TARGET_ROOT
              value: s3://example-bucket/smooth
            # This pod may be running while the scheduler's still pulls its image.
            - name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT
              value: 300s
          envFrom: &credentials
            - secretRef:
                name: sandwich-storage
                optional: true
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {memory: 4Gi}
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          securityContext: *non-root
          containers:
            - name: worker
              image: *image
              command: [dask, worker]
              args: [--name, $(DASK_WORKER_NAME), --nthreads, "4", --memory-limit, 7GiB]
              envFrom: *credentials
              resources:
                requests: {cpu: "4", memory: 8Gi}
                limits: {cpu: "4", memory: 8Gi}
      scheduler:
        spec:
          securityContext: *non-root
          containers:
            - name: scheduler
              image: *image
              command: [dask, scheduler]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
                periodSeconds: 5
              resources:
                requests: {cpu: "1", memory: 4Gi}
                limits: {memory: 4Gi}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: sandwich
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
