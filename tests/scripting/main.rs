//! Scripts and functions, through a running server.

#[path = "../support/mod.rs"]
mod support;

mod busy;
mod like_redis;
mod replication;

use support::{Client, Reply};

fn eval(client: &mut Client, source: &str) -> Reply {
    client.call(&["EVAL", source, "0"])
}

/// A library with one function of the same name.
fn library(name: &str, body: &str) -> String {
    format!("#!lua name={name}\nredis.register_function('{name}', function(keys, args) {body} end)")
}
