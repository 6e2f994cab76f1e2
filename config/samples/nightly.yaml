# A store that is backed up every night. Make the bucket and the Secret first:
#   kubectl create secret generic backup-keys --from-file AWS_ACCESS_KEY_ID --from-file AWS_SECRET_ACCESS_KEY
apiVersion: replistore.io/v1alpha1
kind: ReplicatedStore
metadata:
  name: nightly
spec:
  backup:
    destination:
      url: s3://my-backups/replistore
      region: eu-west-1
      secretName: backup-keys
    schedule: "0 3 * * *"
    keep: 7
