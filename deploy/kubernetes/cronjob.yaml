# Daily is safe for monthly data: a run that finds nothing new only hashes its inputs.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: panelpipe
spec:
  schedule: "17 5 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 43200
  jobTemplate:
    spec:
      backoffLimit: 2
      activeDeadlineSeconds: 21600
      template:
        metadata:
          labels:
            app.kubernetes.io/name: panelpipe-run
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          enableServiceLinks: false
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            runAsGroup: 10001
            fsGroup: 10001
            fsGroupChangePolicy: OnRootMismatch
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: pipeline
              image: panelpipe:0.2.0
              command:
                [panelpipe, run, /app/pipelines/example.toml, -o, /data/output,
                 --scheduler, "tcp://panelpipe-scheduler:8786"]
              env:
                # Scratch stores go where the workers can read them.
                - {name: DASK_TEMPORARY_DIRECTORY, value: /data}
              resources:
                requests: {cpu: "1", memory: 4Gi}
                limits: {memory: 4Gi}
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: {drop: [ALL]}
              volumeMounts:
                - {name: data, mountPath: /data}
                - {name: tmp, mountPath: /tmp}
          volumes:
            - {name: data, persistentVolumeClaim: {claimName: panelpipe-data}}
            - {name: tmp, emptyDir: {}}
