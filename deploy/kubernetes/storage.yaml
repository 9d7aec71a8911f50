# Inputs and results. Every pod mounts this at /data, so it needs a class that many nodes can write to (NFS,
# CephFS, Lustre): set storageClassName if the default one cannot.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: daskseis-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 500Gi
