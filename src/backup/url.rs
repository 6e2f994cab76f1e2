//! The address of a file or folder in a bucket.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, bail, ensure};
use object_store::path::Path;

const FORMS: &str = "s3://BUCKET/PATH, gs://BUCKET/PATH or az://ACCOUNT/CONTAINER/PATH";

#[derive(Clone, Debug, Eq, PartialEq)]
pub enum Service {
    S3,
    Google,
    Azure { account: String },
}

#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Url {
    pub(super) service: Service,
    pub(super) bucket: String,
    /// As written: nothing in it is percent-decoded.
    pub(super) path: Path,
}

impl Url {
    /// The file or folder `name` directly inside this folder.
    pub fn join(&self, name: &str) -> anyhow::Result<Url> {
        ensure!(!name.is_empty() && !name.contains('/'), "{name:?} is not a file's name");
        format!("{self}/{name}").parse()
    }

    pub fn is_azure(&self) -> bool {
        matches!(self.service, Service::Azure { .. })
    }
}

impl FromStr for Url {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        // These become a part of a host's name or of a request's path.
        let first = |text: &str| {
            let (name, rest) = text.split_once('/').unwrap_or((text, ""));
            let is_plain = name.starts_with(|first: char| first.is_ascii_alphanumeric())
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
            ensure!(is_plain, "a bucket's URL must be {FORMS}");
            Ok((name.to_owned(), rest.to_owned()))
        };
        let (service, rest) = match text.split_once("://") {
            Some(("s3", rest)) => (Service::S3, rest.to_owned()),
            Some(("gs", rest)) => (Service::Google, rest.to_owned()),
            Some(("az", rest)) => first(rest).map(|(account, rest)| (Service::Azure { account }, rest))?,
            _ => bail!("a bucket's URL must be {FORMS}"),
        };
        let (bucket, path) = first(&rest)?;
        let path =
            Path::parse(path).ok().context("a path in a bucket cannot hold //, . or .., or control characters")?;
        Ok(Self { service, bucket, path })
    }
}

impl fmt::Display for Url {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match &self.service {
            Service::S3 => write!(out, "s3://{}", self.bucket)?,
            Service::Google => write!(out, "gs://{}", self.bucket)?,
            Service::Azure { account } => write!(out, "az://{account}/{}", self.bucket)?,
        }
        if self.path.as_ref().is_empty() { Ok(()) } else { write!(out, "/{}", self.path) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_stays_inside_its_folder() {
        for (folder, file) in
            [("s3://b", "s3://b/f"), ("gs://b/", "gs://b/f"), ("az://me/c/a b/100%/", "az://me/c/a b/100%/f")]
        {
            let folder: Url = folder.parse().unwrap();
            assert_eq!(folder.join("f").unwrap().to_string(), file);
            assert!(["", "..", ".", "../f", "a/b", "a\n"].iter().all(|name| folder.join(name).is_err()));
        }
    }

    #[test]
    fn other_forms_are_refused() {
        for text in ["", "b/f", "file:///etc", "s3://", "s3:///f", "s3://key:secret@b", "az://me", "s3://b/../c"] {
            assert!(text.parse::<Url>().is_err(), "{text}");
        }
    }
}
