//! The flags that name a bucket, and the client that they make: its keys, time limits and retries.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::{BackoffConfig, Certificate, ClientOptions, ObjectStore, RetryConfig};

use super::Bucket;
use crate::backup::credentials::Credentials;
use crate::backup::url::{Service, Url};

#[derive(clap::Args)]
#[group(id = "bucket")]
#[command(group = clap::ArgGroup::new("identity").required(true))]
pub struct Options {
    /// s3://BUCKET/PATH, gs://BUCKET/PATH or az://ACCOUNT/CONTAINER/PATH
    pub url: Url,
    /// The service's address, if it is not the cloud's own
    #[arg(long, value_name = "URL", value_parser = endpoint)]
    endpoint: Option<String>,
    /// The region of an S3 bucket; us-east-1 by default
    #[arg(long, value_parser = region)]
    region: Option<String>,
    /// A folder with one file for each key: AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, GOOGLE_SERVICE_ACCOUNT_KEY, or
    /// AZURE_STORAGE_ACCOUNT_KEY; and ca.crt for a private certificate authority
    #[arg(long, group = "identity", value_name = "FOLDER")]
    credentials: Option<PathBuf>,
    /// Use the identity that the cloud gives this process
    #[arg(long, group = "identity")]
    workload_identity: bool,
    /// How long a server may stay silent, and how long a failed request is tried again
    #[arg(long, default_value_t = 120, value_name = "SECONDS", value_parser = clap::value_parser!(u64).range(1..=3600))]
    patience: u64,
}

fn endpoint(text: &str) -> anyhow::Result<String> {
    let url = reqwest::Url::parse(text)?;
    let is_bare = url.username().is_empty() && url.password().is_none() && url.query().or(url.fragment()).is_none();
    ensure!(matches!(url.scheme(), "http" | "https") && is_bare, "it must be like https://HOST:PORT");
    Ok(url.as_str().trim_end_matches('/').into())
}

fn region(text: &str) -> anyhow::Result<String> {
    ensure!(
        text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte)),
        "it must be like eu-west-1"
    );
    Ok(text.into())
}

impl Options {
    pub fn patience(&self) -> Duration {
        Duration::from_secs(self.patience)
    }

    /// Makes no request.
    pub fn open(&self) -> anyhow::Result<Bucket> {
        let mut credentials = self.credentials.as_deref().map(Credentials::new);
        let store = match &self.url.service {
            Service::S3 => self.s3(credentials.as_mut())?,
            Service::Google => self.google(credentials.as_mut())?,
            Service::Azure { account } => self.azure(account, credentials.as_mut())?,
        };
        Ok(Bucket { store, credentials })
    }

    // Given no keys, each builder turns to the machine's identity, so a missing key must be an error before that.
    fn s3(&self, mut credentials: Option<&mut Credentials>) -> anyhow::Result<Box<dyn ObjectStore>> {
        let mut builder = match credentials.as_deref_mut() {
            None => AmazonS3Builder::from_env(),
            Some(keys) => {
                let (id, token) = ("AWS_ACCESS_KEY_ID", "AWS_SESSION_TOKEN");
                let builder = AmazonS3Builder::new()
                    .with_access_key_id(Credentials::token(id, keys.required(id)?)?)
                    .with_secret_access_key(keys.required("AWS_SECRET_ACCESS_KEY")?);
                match keys.optional(token)? {
                    Some(value) => builder.with_token(Credentials::token(token, value)?),
                    None => builder,
                }
            }
        };
        if let Some(endpoint) = &self.endpoint {
            builder = builder.with_endpoint(endpoint);
        }
        if let Some(region) = &self.region {
            builder = builder.with_region(region);
        }
        // Not every service that speaks S3 can delete in bulk.
        let builder =
            builder.with_bucket_name(&self.url.bucket).with_config(AmazonS3ConfigKey::DisableBulkDelete, "true");
        Ok(Box::new(builder.with_client_options(self.client(credentials)?).with_retry(self.retry()).build()?))
    }

    fn google(&self, mut credentials: Option<&mut Credentials>) -> anyhow::Result<Box<dyn ObjectStore>> {
        const KEY: &str = "GOOGLE_SERVICE_ACCOUNT_KEY";
        let mut builder = match credentials.as_deref_mut() {
            None => GoogleCloudStorageBuilder::from_env(),
            Some(keys) => {
                // The library's own complaint would quote the text.
                let key = keys.required(KEY)?;
                let is_object = serde_json::from_str::<serde_json::Value>(&key).is_ok_and(|key| key.is_object());
                ensure!(is_object, "{KEY} must hold a service account's key in JSON");
                GoogleCloudStorageBuilder::new().with_service_account_key(key)
            }
        };
        if let Some(endpoint) = &self.endpoint {
            builder = builder.with_base_url(endpoint);
        }
        let builder = builder.with_bucket_name(&self.url.bucket);
        Ok(Box::new(builder.with_client_options(self.client(credentials)?).with_retry(self.retry()).build()?))
    }

    fn azure(&self, account: &str, mut credentials: Option<&mut Credentials>) -> anyhow::Result<Box<dyn ObjectStore>> {
        let mut builder = match credentials.as_deref_mut() {
            None => MicrosoftAzureBuilder::from_env(),
            Some(keys) => MicrosoftAzureBuilder::new().with_access_key(keys.required("AZURE_STORAGE_ACCOUNT_KEY")?),
        };
        if let Some(endpoint) = &self.endpoint {
            builder = builder.with_endpoint(endpoint.clone());
        }
        let builder = builder.with_account(account).with_container_name(&self.url.bucket);
        Ok(Box::new(builder.with_client_options(self.client(credentials)?).with_retry(self.retry()).build()?))
    }

    fn client(&self, credentials: Option<&mut Credentials>) -> anyhow::Result<ClientOptions> {
        let is_plain = self.endpoint.as_ref().is_some_and(|endpoint| endpoint.starts_with("http://"));
        // The read timeout limits each silence of a download, but all of a request up to its answer, and so the sending
        // of a part. Half the patience leaves time for a second try.
        let mut options = ClientOptions::new()
            .with_timeout_disabled()
            .with_read_timeout(self.patience() / 2)
            .with_allow_http(is_plain);
        let Some(credentials) = credentials else { return Ok(options) };
        // Looking for the system's authorities fails in an image that has none.
        options = options.with_no_system_certificates(is_plain);
        if let Some(bundle) = credentials.optional("ca.crt")? {
            let authorities = Certificate::from_pem_bundle(bundle.as_bytes()).ok().filter(|found| !found.is_empty());
            let authorities = authorities.context("ca.crt in the credentials holds no certificate in PEM")?;
            options = authorities.into_iter().fold(options, ClientOptions::with_root_certificate);
        }
        Ok(options)
    }

    fn retry(&self) -> RetryConfig {
        let backoff = BackoffConfig { max_backoff: self.patience() / 8, ..BackoffConfig::default() };
        RetryConfig { backoff, max_retries: 100, retry_timeout: self.patience() }
    }
}
