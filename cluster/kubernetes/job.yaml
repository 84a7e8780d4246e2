# The client. Kubernetes starts it again if it dies, and the fit resumes from its last commit.
apiVersion: batch/v1
kind: Job
metadata:
  name: factorcd-fit
spec:
  backoffLimit: 4
  template:
    metadata:
      labels: {app: factorcd, role: client}
    spec:
      automountServiceAccountToken: false
      restartPolicy: Never
      terminationGracePeriodSeconds: 300  # for the commit that SIGTERM asks for
      initContainers:
        - name: ingest
          image: factorcd:local
          command:
            - factorcd
            - ingest
            - s3://your-bucket/events/*.parquet
            - --out=s3://your-bucket/data.zarr
            - --scheduler=tcp://factorcd-scheduler:8786
          envFrom:
            - secretRef: {name: factorcd-store}
          resources:
            limits: {cpu: "2", memory: 8Gi}
      containers:
        - name: fit
          image: factorcd:local
          command:
            - factorcd
            - fit
            - s3://your-bucket/data.zarr
            - --model=implicit
            - --rank=64
            - --out=s3://your-bucket/model.zarr
            - --scheduler=tcp://factorcd-scheduler:8786
          envFrom:
            - secretRef: {name: factorcd-store}
          resources:
            limits: {cpu: "2", memory: 8Gi}
