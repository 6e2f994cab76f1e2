//! Joins a store's status with what its members say about themselves right now.

use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::io::{IsTerminal, Write as _};
use std::net::Ipv4Addr;
use std::time::Duration;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use redis::InfoDict;
use serde::Serialize;

use super::tunnel::Tunnel;
use super::{Login, Session};
use crate::api::{Durability, MemberStatus, ReplicatedStore, Role};
use crate::operator::connect;

const DEADLINE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Default, clap::ValueEnum)]
pub enum Format {
    #[default]
    Table,
    Json,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Report {
    name: String,
    namespace: String,
    primary: Option<String>,
    epoch: Option<u64>,
    durability: Durability,
    min_replicas_to_write: u8,
    conditions: Vec<Condition>,
    members: Vec<Member>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Member {
    #[serde(flatten)]
    status: MemberStatus,
    offset: Option<u64>,
    lag_bytes: Option<u64>,
    /// How much of a full sync has arrived, while one is under way.
    synced_bytes: Option<u64>,
    /// Why the figures are missing.
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

pub async fn show(session: &Session, format: Format, watch: bool) -> anyhow::Result<()> {
    let mut tunnels = BTreeMap::new();
    let mut shown = String::new();
    loop {
        let report = gather(session, session.store().await?, &mut tunnels).await;
        let text = match format {
            Format::Table => table(&report)?,
            Format::Json => serde_json::to_string_pretty(&report)? + "\n",
        };
        if text != shown {
            let mut out = std::io::stdout();
            let clear = if watch && out.is_terminal() { "\x1b[H\x1b[2J" } else { "" };
            write!(out, "{clear}{text}")?;
            shown = text;
        }
        if !watch {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

async fn gather(session: &Session, store: ReplicatedStore, tunnels: &mut BTreeMap<String, Tunnel>) -> Report {
    let login = session.login(&store).await;
    let status = store.status.unwrap_or_default();
    let inquiries = status.members.iter().map(|member| {
        let (tunnel, login) = (tunnels.remove(&member.name), &login);
        async move {
            let login = login.as_ref().map_err(|error| format!("{error:#}"))?;
            let answer = tokio::time::timeout(DEADLINE, inquire(session, &member.name, tunnel, login)).await;
            answer.map_err(|_| "no answer".to_owned())?.map_err(|error| format!("{error:#}"))
        }
    });
    let answers: Vec<Result<_, String>> = futures::future::join_all(inquiries).await;

    let mut members = Vec::new();
    for (status, answer) in status.members.into_iter().zip(answers) {
        let mut member = Member { status, offset: None, lag_bytes: None, synced_bytes: None, error: None };
        match answer {
            Ok((tunnel, info)) => {
                tunnels.insert(member.status.name.clone(), tunnel);
                member.offset = info.get("master_repl_offset");
                member.synced_bytes = info.get("master_sync_read_bytes");
            }
            Err(error) => member.error = Some(error),
        }
        members.push(member);
    }
    let head = members.iter().find(|member| member.status.role == Role::Primary).and_then(|primary| primary.offset);
    for member in members.iter_mut().filter(|member| member.status.role == Role::Replica) {
        member.lag_bytes = head.zip(member.offset).map(|(head, offset)| head.saturating_sub(offset));
    }
    Report {
        name: session.target.name.clone(),
        namespace: session.namespace.clone(),
        primary: status.primary,
        epoch: status.epoch,
        durability: store.spec.durability,
        min_replicas_to_write: store.spec.min_replicas_to_write(),
        conditions: status.conditions,
        members,
    }
}

async fn inquire(
    session: &Session,
    pod: &str,
    tunnel: Option<Tunnel>,
    login: &Login,
) -> anyhow::Result<(Tunnel, InfoDict)> {
    let tunnel = match tunnel {
        Some(tunnel) => tunnel,
        None => Tunnel::open(session, pod).await?,
    };
    let address = (Ipv4Addr::LOCALHOST, tunnel.port).into();
    let mut connection = connect(address, login.authority.as_deref(), "default", &login.password).await?;
    let info = redis::cmd("INFO").arg("replication").query_async(&mut connection).await?;
    Ok((tunnel, info))
}

fn table(report: &Report) -> Result<String, std::fmt::Error> {
    fn cell(value: Option<impl ToString>) -> String {
        value.map_or_else(|| "-".into(), |value| value.to_string())
    }
    let mut text = String::new();
    let Report { namespace, name, durability, min_replicas_to_write, .. } = report;
    let (primary, epoch) = (report.primary.as_deref().unwrap_or("none"), cell(report.epoch));
    writeln!(
        text,
        "{namespace}/{name}: primary {primary}, epoch {epoch}, {durability:?}, \
         minReplicasToWrite {min_replicas_to_write}\n"
    )?;

    let mut rows = vec![["POD", "ROLE", "READY", "VOTER", "OFFSET", "LAG", "NODE", ""].map(String::from)];
    for Member { status, offset, lag_bytes, synced_bytes, error } in &report.members {
        let remark = error.clone().or_else(|| synced_bytes.map(|bytes| format!("full sync: {bytes} bytes so far")));
        rows.push([
            status.name.clone(),
            format!("{:?}", status.role),
            status.ready.to_string(),
            status.voter.to_string(),
            cell(*offset),
            cell(*lag_bytes),
            cell(status.node.as_ref()),
            remark.unwrap_or_default(),
        ]);
    }
    align(&mut text, &rows)?;
    text.push('\n');

    let mut rows = vec![["CONDITION", "STATUS", "REASON", "MESSAGE"].map(String::from)];
    rows.extend(report.conditions.iter().map(|it| [&it.type_, &it.status, &it.reason, &it.message].map(String::clone)));
    align(&mut text, &rows)?;
    Ok(text)
}

fn align<const N: usize>(text: &mut String, rows: &[[String; N]]) -> std::fmt::Result {
    let widths: [usize; N] = std::array::from_fn(|column| rows.iter().map(|row| row[column].len()).max().unwrap_or(0));
    for row in rows {
        let cells: Vec<_> = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        writeln!(text, "{}", cells.join("   ").trim_end())?;
    }
    Ok(())
}
