//! Reading, writing and deleting files in one bucket, with errors that say what to do.

mod options;

use std::error::Error as _;

use anyhow::{anyhow, ensure};
use futures::StreamExt;
use object_store::client::{HttpError, HttpErrorKind};
use object_store::{Error, GetOptions, GetRange, MultipartUpload, ObjectStore, ObjectStoreExt};

pub use self::options::Options;
use super::credentials::Credentials;
use super::url::Url;

const LONGEST_CAUSE: usize = 600;
const DENIED: &str = "access was denied; check the credentials, and that they may read, write and delete there";
const TOO_SLOW: &str =
    "check the endpoint and the network; each request, even with a whole part, gets half of --patience";

pub struct Bucket {
    store: Box<dyn ObjectStore>,
    credentials: Option<Credentials>,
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
