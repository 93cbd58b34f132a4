# A cluster that stays up, at tcp://coverblip-scheduler:8786.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: coverblip
spec:
  scheduler:
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 1000}
      automountServiceAccountToken: false
      containers:
        - name: scheduler
          image: registry.example.org/coverblip-dist
          args:
            - dask
            - scheduler
            - --interface=eth0
            - --no-dashboard
            - --dashboard-address=:8787
          ports:
            - {name: tcp-comm, containerPort: 8786}
            - {name: http-dashboard, containerPort: 8787}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
          resources:
            requests: {cpu: "1", memory: 1Gi}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: coverblip
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard}
  worker:
    replicas: 4
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 1000}
      automountServiceAccountToken: false
      containers:
        - name: worker
          image: registry.example.org/coverblip-dist
          args:
            - dask
            - worker
            - $(DASK_SCHEDULER_ADDRESS)
            - --name=$(DASK_WORKER_NAME)
            - --interface=eth0
            - --nthreads=4
            - --memory-limit=7GiB
            - --no-dashboard
            - --dashboard-address=127.0.0.1:0
          envFrom:
            - secretRef: {name: coverblip-s3}
          resources:
            limits: {cpu: "4", memory: 8Gi}
