//! Who may connect and what they may do: ACLs and TLS.

#[path = "../support/mod.rs"]
mod support;

mod files;
mod like_redis;
mod sessions;
mod tls;

fn logged_in(server: &support::Server, user: &str, password: &str) -> support::Client {
    let mut client = server.client();
    client.ok(&format!("AUTH {user} {password}"));
    client
}
