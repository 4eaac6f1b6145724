# Sources, stores and results. Every pod mounts it, so its storage class must offer ReadWriteMany, with file locks.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: panelpipe-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 50Gi
