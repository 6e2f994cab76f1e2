//! Takes up new TLS files as they appear. The kubelet replaces them at a time of its own choosing, and tells nobody.

use std::path::PathBuf;
use std::time::Duration;

use crate::server::Server;
use crate::server::background::{self, Mailbox};
use crate::server::config::Config;
use crate::server::tls::Tls;

const PERIOD: Duration = Duration::from_secs(1);

pub fn watch(config: &Config, mailbox: Mailbox) -> std::io::Result<()> {
    let files = [&config.tls_cert_file, &config.tls_key_file, &config.tls_ca_cert_file];
    let files: Vec<PathBuf> = files.into_iter().flatten().cloned().collect();
    let config = config.clone();
    background::spawn("certificates", move || {
        // Nothing counts as seen yet: the files may have changed while the data was loading.
        let mut seen = Vec::new();
        loop {
            let contents: Vec<_> = files.iter().map(|file| std::fs::read(file).ok()).collect();
            if contents != seen {
                seen = contents;
                match Tls::from_config(&config) {
                    Ok(tls) => {
                        tracing::info!("loaded the TLS files");
                        mailbox.send(move |server: &mut Server| server.tls = tls);
                    }
                    Err(error) => tracing::warn!("the TLS files in use stay in use: {error}"),
                }
            }
            std::thread::sleep(PERIOD);
        }
    })
}
