# The nightly job in one pod, with its Dask cluster on the pod's loopback.
# It needs the image of deploy/Dockerfile, the two volume claims below, and the config:
#   kubectl create configmap dxq --from-file=configs/nightly.toml
apiVersion: batch/v1
kind: CronJob
metadata:
  name: dxq-nightly
spec:
  schedule: "30 1 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 21600
  jobTemplate:
    spec:
      backoffLimit: 2 # a repeated run goes on where the last one stopped
      podFailurePolicy:
        rules:
          - action: FailJob # wrong usage, a busy folder, or a new incident, which a retry would hide
            onExitCodes:
              operator: In
              values: [2, 3, 4]
      template:
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            fsGroup: 10001
            seccompProfile:
              type: RuntimeDefault
          containers:
            - name: dxq
              image: dxq:0.2.0
              args: [run, /etc/dxq/nightly.toml, --workers, "4"]
              resources:
                requests: { cpu: "4", memory: 3Gi }
                limits: { memory: 5Gi }
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities:
                  drop: [ALL]
              volumeMounts:
                - { name: config, mountPath: /etc/dxq, readOnly: true }
                - { name: flows, mountPath: /data/flows, readOnly: true }
                - { name: results, mountPath: /data/results }
                - { name: tmp, mountPath: /tmp }
          volumes:
            - name: config
              configMap: { name: dxq }
            - name: flows
              persistentVolumeClaim: { claimName: flow-logs, readOnly: true }
            - name: results
              persistentVolumeClaim: { claimName: dxq-results }
            - name: tmp
              emptyDir: {}
