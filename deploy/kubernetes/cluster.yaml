# A cluster for the Dask operator. Push the image where your nodes can pull it, and name it here and in job.yaml.
#   sh deploy/certificates.sh
#   kubectl create secret generic daskseis-tls --from-file=deploy/certs
#   kubectl apply -f deploy/kubernetes/storage.yaml -f deploy/kubernetes/cluster.yaml
#   kubectl port-forward service/daskseis-scheduler 8787
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: daskseis
spec:
  scheduler:
    spec:
      automountServiceAccountToken: false
      securityContext: &pod
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: scheduler
          image: &image registry.example/daskseis:0.1.0
          args: [dask, scheduler, --protocol, tls, --host, 0.0.0.0, --port, "8786", --dashboard-address, "0.0.0.0:8787"]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
            timeoutSeconds: 30
            failureThreshold: 10
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {memory: 4Gi}
          securityContext: &container
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts: &mounts
            - {name: data, mountPath: /data}
            - {name: certs, mountPath: /certs, readOnly: true}
            - {name: scratch, mountPath: /tmp}
      volumes: &volumes
        - {name: data, persistentVolumeClaim: {claimName: daskseis-data}}
        - {name: certs, secret: {secretName: daskseis-tls, defaultMode: 288}}  # 0440
        - {name: scratch, emptyDir: {}}  # Numba's cache, and what a worker spills from memory.
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: daskseis
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
  worker:
    replicas: 8
    spec:
      automountServiceAccountToken: false
      securityContext: *pod
      containers:
        - name: worker
          image: *image
          args: [dask, worker, $(DASK_SCHEDULER_ADDRESS), --name, $(DASK_WORKER_NAME),
                 --nthreads, "4", --memory-limit, 7GiB,
                 --lifetime, 6h, --lifetime-stagger, 30m, --lifetime-restart,
                 --no-dashboard, --dashboard-address, "127.0.0.1:0"]
          env:
            # Without this the operator sets a tcp:// address, which the scheduler refuses.
            - {name: DASK_SCHEDULER_ADDRESS, value: "tls://daskseis-scheduler:8786"}
          resources:
            requests: {cpu: "4", memory: 8Gi}
            limits: {memory: 8Gi}
          securityContext: *container
          volumeMounts: *mounts
      volumes: *volumes
