//! Points `NAME-ro` at the replicas that are in sync, or at the primary when there is none.

use serde_json::json;

use super::Action;
use crate::api::names;
use crate::failover::MemberState;
use crate::operator::objects::{self, Kind, services};
use crate::operator::observe::{Existing, Observed};

const PRIMARY: &str = "primary";
const REPLICA: &str = "replica";

pub fn route(observed: &Observed, existing: &Existing) -> Vec<Action> {
    // During an election nobody has a role, and reads are best left where they are.
    let Some(view) = observed.view.as_ref().filter(|view| view.primary.is_some()) else { return Vec::new() };
    let mut actions = Vec::new();
    let mut readers = PRIMARY;
    for member in observed.members.iter().filter(|member| !member.is_terminating()) {
        let role = match member.state {
            MemberState::Primary => Some(PRIMARY),
            _ => view.readers.contains(&member.name).then_some(REPLICA),
        };
        if role == Some(REPLICA) && member.probe_passes {
            readers = REPLICA;
        }
        if member.role_label.as_deref() != role {
            actions.push(Action::Label { pod: member.name.clone(), role });
        }
    }
    let (service, selector) = (names::read_service(observed.name()), services::select_role(observed.name(), readers));
    let live =
        existing.object(Kind::Service, &service).filter(|live| objects::is_owned(&live.metadata, observed.uid()));
    if live.is_some_and(|live| live.data["spec"]["selector"] != json!(selector)) {
        actions.push(Action::Select { service, selector });
    }
    actions
}
