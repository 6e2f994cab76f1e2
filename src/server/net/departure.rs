//! Sending a client elsewhere at a moment when that costs it no request: right behind a reply.

use std::time::Instant;

use super::Socket;
use crate::commands::row::MAY_REPLICATE;
use crate::server::clients::Client;
use crate::server::run::USES_DATA;
use crate::server::{ClientKey, Server};

/// Marks a connection that is to be closed once it is between two pieces of work.
#[derive(Clone, Copy, Default)]
pub struct Departure {
    /// When the blocking command that it began on another server times out.
    pub unblock_at: Option<Instant>,
}

impl Server {
    /// Returns whether the application has any connection here.
    pub fn see_clients_off(&mut self) -> bool {
        let leaving = self.clients.select(Client::is_application);
        for &key in &leaving {
            self.clients[key].departure.get_or_insert_default();
        }
        !leaving.is_empty()
    }

    /// Comes before replies are sent to a departing client.
    #[cold]
    pub(super) fn depart_if_done(&mut self, key: ClientKey) {
        let client = &mut self.clients[key];
        if client.unsent() == 0 || client.wait.is_some() || !has_worked(client) {
            return;
        }
        client.departure = Some(Departure::default());
        if is_at_rest(client) {
            client.socket.iter().for_each(Socket::cork);
            self.close_after_replies(key);
        }
    }
}

/// After a login or a `PING`, a client sends its real request without looking at the connection again.
fn has_worked(client: &Client) -> bool {
    client.last_command.is_some_and(|it| it.has(USES_DATA | MAY_REPLICATE) || it.name == "exec")
}

fn is_at_rest(client: &Client) -> bool {
    client.pending_input() == 0
        && !(client.output.is_held() || client.watch.is_in_force())
        && client.transaction.is_none()
        && client.subscriptions.is_empty()
        && !client.socket.as_ref().is_some_and(Socket::has_unread_input)
}
