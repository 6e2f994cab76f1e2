//! The operator's probes and metrics.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use anyhow::Context;
use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use tokio::net::TcpListener;
use tokio::sync::watch;

use super::metrics;
use super::worker::Worker;

#[derive(Clone)]
pub struct Sources {
    pub leading: watch::Receiver<bool>,
    /// `None` until the caches are filled.
    pub workers: watch::Receiver<Option<Vec<Arc<Worker>>>>,
}

pub async fn serve(port: u16, sources: Sources) -> anyhow::Result<()> {
    let listener = match TcpListener::bind((Ipv6Addr::UNSPECIFIED, port)).await {
        Ok(both_families) => both_families,
        Err(_) => TcpListener::bind((Ipv4Addr::UNSPECIFIED, port))
            .await
            .with_context(|| format!("cannot listen on port {port}"))?,
    };
    let routes =
        Router::new().route("/livez", get("ok\n")).route("/readyz", get(readiness)).route("/metrics", get(scrape));
    Ok(axum::serve(listener, routes.with_state(sources)).await?)
}

async fn readiness(State(sources): State<Sources>) -> impl IntoResponse {
    match *sources.workers.borrow() {
        Some(_) => (StatusCode::OK, "ok\n"),
        None => (StatusCode::SERVICE_UNAVAILABLE, "still listing; the log says what is wrong\n"),
    }
}

async fn scrape(State(sources): State<Sources>) -> impl IntoResponse {
    let workers = sources.workers.borrow().clone().unwrap_or_default();
    let text = metrics::render(*sources.leading.borrow(), &workers).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR);
    text.map(|text| ([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], text))
}
