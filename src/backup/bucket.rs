//! One bucket, with the time limits, retries and error messages that all commands share.

use std::error::Error as _;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use futures::StreamExt;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::azure::MicrosoftAzureBuilder;
use object_store::client::{HttpError, HttpErrorKind};
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::{
    BackoffConfig, Certificate, ClientOptions, Error, GetOptions, GetRange, MultipartUpload, ObjectStore,
    ObjectStoreExt, RetryConfig,
};

use super::credentials::Credentials;
use super::url::{Service, Url};

const LONGEST_CAUSE: usize = 600;
const DENIED: &str = "access was denied; check the credentials, and that they may read, write and delete there";
const TOO_SLOW: &str =
    "check the endpoint and the network; each request, even with a whole part, gets half of --patience";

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

pub struct Bucket {
    store: Box<dyn ObjectStore>,
    credentials: Option<Credentials>,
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

impl Bucket {
    pub async fn begin_upload(&self, file: &Url) -> anyhow::Result<Box<dyn MultipartUpload>> {
        self.store.put_multipart(&file.path).await.map_err(|error| self.explain("write", file, &error))
    }

    /// Passes the whole file to `sink`, in order.
    pub async fn read(&self, file: &Url, mut sink: impl FnMut(&[u8]) -> anyhow::Result<()>) -> anyhow::Result<()> {
        let (mut offset, mut version) = (0, None);
        // The library resumes a download only within its first minutes, and a large one lasts longer.
        loop {
            let start = offset;
            let options = GetOptions { range: (start > 0).then_some(GetRange::Offset(start)), ..GetOptions::default() };
            let response = self.store.get_opts(&file.path, options).await;
            let response = response.map_err(|error| self.explain("read", file, &error))?;
            let found = (response.meta.size, response.meta.e_tag.clone());
            ensure!(*version.get_or_insert_with(|| found.clone()) == found, "{file} changed while it was being read");
            let mut pieces = response.into_stream();
            let failure = loop {
                match pieces.next().await {
                    Some(Ok(piece)) => {
                        offset += piece.len() as u64;
                        sink(&piece)?;
                    }
                    Some(Err(error)) => break self.explain("read", file, &error),
                    None => break anyhow!("cannot read {file}: it ended at byte {offset} of {}", found.0),
                }
            };
            match offset {
                _ if offset == found.0 => return Ok(()),
                _ if offset == start || offset > found.0 => return Err(failure),
                _ => tracing::warn!("{failure}; resuming at byte {offset}"),
            }
        }
    }

    pub async fn delete(&self, file: &Url) -> anyhow::Result<()> {
        // The same request with no path would delete an empty bucket.
        ensure!(!file.path.as_ref().is_empty(), "{file} is a bucket, not a file");
        match repeat_if_cut_off(async || self.store.delete(&file.path).await).await {
            Ok(()) | Err(Error::NotFound { .. }) => Ok(()),
            Err(error) => Err(self.explain("delete", file, &error)),
        }
    }

    /// The error in one line that says what to do, and holds no credential.
    pub fn explain(&self, verb: &str, file: &Url, error: &Error) -> anyhow::Error {
        let mut root = error.source().unwrap_or(error);
        while let Some(deeper) = root.source() {
            root = deeper;
        }
        let cause = root.to_string();
        let cause = self.credentials.iter().fold(cause, |cause, credentials| credentials.hide_in(cause));
        let advice = match error {
            Error::NotFound { .. } if verb == "read" => "the file or the bucket does not exist; check the URL",
            Error::NotFound { .. } => "the bucket does not exist; create it, or check the URL",
            Error::PermissionDenied { .. } | Error::Unauthenticated { .. } => DENIED,
            // The library does not classify the errors of some requests.
            _ if ["401 Unauthorized", "403 Forbidden"].iter().any(|status| cause.contains(status)) => DENIED,
            _ if transport_failure(error) == Some(HttpErrorKind::Timeout) => TOO_SLOW,
            _ => "check the endpoint, the region and the network",
        };
        anyhow!("cannot {verb} {file} ({}): {advice}", gist(&cause))
    }
}

fn transport_failure(error: &Error) -> Option<HttpErrorKind> {
    let mut causes = std::iter::successors(error.source(), |&cause| cause.source());
    causes.find_map(|cause| cause.downcast_ref().map(HttpError::kind))
}

/// The library does not repeat a deletion that may have arrived, though that does no harm here.
pub async fn repeat_if_cut_off(mut delete: impl AsyncFnMut() -> Result<(), Error>) -> Result<(), Error> {
    match delete().await {
        Err(error)
            if matches!(transport_failure(&error), Some(HttpErrorKind::Timeout | HttpErrorKind::Interrupted)) =>
        {
            delete().await
        }
        outcome => outcome,
    }
}

/// All three services refuse in XML, with a code and a message among much else.
fn gist(cause: &str) -> String {
    let element = |name: &str| Some(cause.split_once(&format!("<{name}>"))?.1.split_once('<')?.0);
    let gist = match (element("Code"), element("Message")) {
        (Some(code), Some(message)) => format!("{code}: {message}"),
        (Some(code), None) => code.into(),
        _ => cause.into(),
    };
    let line = gist.split_whitespace().collect::<Vec<_>>().join(" ");
    line[..line.floor_char_boundary(LONGEST_CAUSE)].into()
}
