# A scheduler and four workers, which only pods labelled app: factorcd can reach.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: factorcd-scheduler
spec:
  selector:
    matchLabels: {app: factorcd, role: scheduler}
  template:
    metadata:
      labels: {app: factorcd, role: scheduler}
    spec:
      automountServiceAccountToken: false
      containers:
        - name: scheduler
          image: factorcd:local
          command: [dask, scheduler, --port=8786, --no-dashboard, "--dashboard-address=127.0.0.1:0"]
          ports:
            - containerPort: 8786
          resources:
            limits: {cpu: "1", memory: 2Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: factorcd-scheduler
spec:
  selector: {app: factorcd, role: scheduler}
  ports:
    - port: 8786
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: factorcd-worker
spec:
  replicas: 4
  selector:
    matchLabels: {app: factorcd, role: worker}
  template:
    metadata:
      labels: {app: factorcd, role: worker}
    spec:
      automountServiceAccountToken: false
      containers:
        - name: worker
          image: factorcd:local
          command:
            - dask
            - worker
            - tcp://factorcd-scheduler:8786
            - --nthreads=8
            - --memory-limit=16GiB
            - --local-directory=/scratch
            - --no-dashboard
            - --dashboard-address=127.0.0.1:0
          envFrom:
            - secretRef: {name: factorcd-store}
          resources:
            limits: {cpu: "8", memory: 16Gi}
          volumeMounts:
            - {name: scratch, mountPath: /scratch}
      volumes:
        - {name: scratch, emptyDir: {}}  # each worker's own, for what does not fit its memory
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: factorcd
spec:
  podSelector:
    matchLabels: {app: factorcd}
  ingress:
    - from:
        - podSelector:
            matchLabels: {app: factorcd}
