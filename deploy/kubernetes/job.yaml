# Runs /data/flow.toml on the cluster. If its pod is evicted, the next one resumes.
#   kubectl apply -f deploy/kubernetes/job.yaml
#   kubectl logs --follow job/daskseis-flow
apiVersion: batch/v1
kind: Job
metadata:
  name: daskseis-flow
spec:
  backoffLimit: 6
  podReplacementPolicy: Failed  # The old pod must have let go of the store first.
  podFailurePolicy:
    rules:
      - action: Ignore  # Pre-emption is not a failure of the job.
        onPodConditions: [{type: DisruptionTarget, status: "True"}]
  template:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: client
          image: registry.example/daskseis:0.1.0
          args: [daskseis, run, /data/flow.toml, --scheduler, "tls://daskseis-scheduler:8786"]
          resources:
            requests: {cpu: "1", memory: 8Gi}
            limits: {memory: 8Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: certs, mountPath: /certs, readOnly: true}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - {name: data, persistentVolumeClaim: {claimName: daskseis-data}}
        - {name: certs, secret: {secretName: daskseis-tls, defaultMode: 288}}  # 0440
        - {name: scratch, emptyDir: {}}
