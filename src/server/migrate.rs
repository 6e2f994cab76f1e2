//! `MIGRATE`: moves keys to another server with `RESTORE`. As in Redis, nothing else runs meanwhile.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use super::tls::Tls;
use crate::commands::{Call, Error, EventClass, Outcome, integer, is};
use crate::rdb::payload;
use crate::resp::encode_command;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_REPLY_LENGTH: u64 = 1024;

struct Options<'a> {
    keys: &'a [&'a [u8]],
    /// What follows `AUTH`.
    credentials: &'a [&'a [u8]],
    copy: bool,
    replace: bool,
    db: i64,
    timeout: Duration,
}

/// `tls` is `Some` if the connection is to use it.
pub fn migrate(call: &mut Call<'_>, tls: Option<&Tls>) -> Outcome {
    let options = parse(call.args)?;
    let mut requests = Vec::new();
    let mut keys = Vec::new();
    let mut seen = ahash::AHashSet::new();
    for &key in options.keys.iter().filter(|&key| seen.insert(key)) {
        let Some(found) = call.find(key) else { continue };
        let entry = call.database().entry(found);
        let ttl = entry.expires_at.map_or(0, |time| (time - call.now()).max(1)).to_string();
        let restore: [&[u8]; 5] = [b"RESTORE", key, ttl.as_bytes(), &payload::encode(entry.value), b"REPLACE"];
        encode_command(&mut requests, &restore[..4 + usize::from(options.replace)]);
        keys.push(key);
    }
    if keys.is_empty() {
        call.out.status("NOKEY");
        return Ok(());
    }

    let mut target = Target::connect(call.args[1], call.args[2], options.timeout, tls)
        .map_err(|_| "IOERR error or timeout connecting to the client")?;
    // Each is answered before the keys go out, which must not end up in the wrong database.
    if !options.credentials.is_empty() {
        target.ask(&[&[&b"AUTH"[..]], options.credentials].concat())?;
    }
    target.ask(&[b"SELECT", options.db.to_string().as_bytes()])?;
    target.send(&requests)?;

    // A key that arrived is deleted even if another did not.
    let mut outcome = Ok(());
    let mut deletion: Vec<&[u8]> = vec![b"DEL"];
    for key in keys {
        match target.receive() {
            Ok(Ok(())) if !options.copy && call.remove(key) => {
                call.changed(key, EventClass::Generic, "del");
                deletion.push(key);
            }
            Ok(reply) => outcome = outcome.and(reply),
            Err(broken) => {
                outcome = outcome.and(Err(broken));
                break;
            }
        }
    }
    if deletion.len() > 1 {
        call.replicate(&deletion);
    }
    // Returning the error would claim that nothing changed.
    match outcome {
        Ok(()) => call.out.ok(),
        Err(Error(text)) => call.out.error(&*text),
    }
    Ok(())
}

fn parse<'a>(args: &'a [&'a [u8]]) -> Outcome<Options<'a>> {
    let (mut keys, mut credentials, mut copy, mut replace) = (&args[3..4], &[][..], false, false);
    let mut rest = &args[6..];
    while let Some(option) = rest.split_off_first() {
        match option.to_ascii_lowercase().as_slice() {
            b"copy" => copy = true,
            b"replace" => replace = true,
            b"auth" | b"auth2" => {
                credentials = rest.split_off(..1 + usize::from(is(option, "auth2"))).ok_or(Error::SYNTAX)?
            }
            b"keys" if args[3].is_empty() => keys = std::mem::take(&mut rest),
            b"keys" => {
                return Err(
                    "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string".into()
                );
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    let timeout = match integer(args[5])? {
        millis @ 1.. => Duration::from_millis(millis as u64),
        _ => DEFAULT_TIMEOUT,
    };
    Ok(Options { keys, credentials, copy, replace, db: integer(args[4])?, timeout })
}

trait Transport: Read + Write {}
impl<T: Read + Write> Transport for T {}

struct Target(BufReader<Box<dyn Transport>>);

impl Target {
    fn connect(host: &[u8], port: &[u8], timeout: Duration, tls: Option<&Tls>) -> io::Result<Target> {
        let host = str::from_utf8(host).map_err(io::Error::other)?;
        let port: u16 = String::from_utf8_lossy(port).parse().map_err(io::Error::other)?;
        let socket =
            (host, port).to_socket_addrs()?.find_map(|address| TcpStream::connect_timeout(&address, timeout).ok());
        let socket = socket.ok_or(io::ErrorKind::NotConnected)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(timeout))?;
        socket.set_write_timeout(Some(timeout))?;
        Ok(Target(BufReader::new(match tls {
            Some(tls) => Box::new(rustls::StreamOwned::new(tls.dial(host).map_err(io::Error::other)?, socket)),
            None => Box::new(socket),
        })))
    }

    fn send(&mut self, requests: &[u8]) -> Outcome {
        let transport = self.0.get_mut();
        let sent = transport.write_all(requests).and_then(|()| transport.flush());
        sent.map_err(|_| "IOERR error or timeout writing to target instance".into())
    }

    /// The outer error is the connection's, and the inner one the target's.
    fn receive(&mut self) -> Outcome<Outcome> {
        let mut line = Vec::new();
        let read = self.0.by_ref().take(MAX_REPLY_LENGTH).read_until(b'\n', &mut line);
        match (read, &line[..]) {
            (Ok(_), b"+OK\r\n") => Ok(Ok(())),
            (Ok(_), [b'-', error @ .., b'\r', b'\n']) => {
                Ok(Err(format!("ERR Target instance replied with error: {}", String::from_utf8_lossy(error)).into()))
            }
            _ => Err("IOERR error or timeout reading to target instance".into()),
        }
    }

    fn ask(&mut self, command: &[&[u8]]) -> Outcome {
        let mut request = Vec::new();
        encode_command(&mut request, command);
        self.send(&request)?;
        self.receive()?
    }
}
