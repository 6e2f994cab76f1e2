//! A small blocking client. Error replies are values; a broken connection panics, except in the `try_` methods.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Write};
use std::net::{Ipv4Addr, TcpStream};

use super::{PATIENCE, Reply};

pub struct Client {
    stream: BufReader<TcpStream>,
}

/// A command as it travels on the wire.
pub fn encode(arguments: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut bytes = format!("*{}\r\n", arguments.len()).into_bytes();
    for argument in arguments {
        bytes.extend(format!("${}\r\n", argument.as_ref().len()).as_bytes());
        bytes.extend(argument.as_ref());
        bytes.extend(b"\r\n");
    }
    bytes
}

fn words(line: &str) -> Vec<&str> {
    line.split_whitespace().collect()
}

impl Client {
    pub fn try_connect(port: u16) -> io::Result<Client> {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Client { stream: BufReader::new(stream) })
    }

    #[track_caller]
    pub fn connect(port: u16) -> Client {
        Client::try_connect(port).expect("connect to the server")
    }

    /// Switches to RESP3.
    #[track_caller]
    pub fn resp3(mut self) -> Client {
        assert_eq!(self.run("HELLO 3").field("proto"), 3);
        self
    }

    /// Runs a command given as words with spaces between them.
    #[track_caller]
    pub fn run(&mut self, line: &str) -> Reply {
        self.call(&words(line))
    }

    pub fn try_run(&mut self, line: &str) -> io::Result<Reply> {
        self.try_call(&words(line))
    }

    /// Like [`Client::run`], but an error reply fails the test.
    #[track_caller]
    pub fn ok(&mut self, line: &str) -> Reply {
        let reply = self.run(line);
        assert!(!reply.is_error(), "{line}: {reply}");
        reply
    }

    /// Runs a command whose arguments may be any bytes.
    #[track_caller]
    pub fn call(&mut self, arguments: &[impl AsRef<[u8]>]) -> Reply {
        match self.try_call(arguments) {
            Ok(reply) => reply,
            Err(error) => panic!("no reply to {}: {error}", arguments[0].as_ref().escape_ascii()),
        }
    }

    pub fn try_call(&mut self, arguments: &[impl AsRef<[u8]>]) -> io::Result<Reply> {
        self.stream.get_mut().write_all(&encode(arguments))?;
        self.try_read()
    }

    /// Sends a command of words without waiting for its reply.
    #[track_caller]
    pub fn send(&mut self, line: &str) {
        self.send_raw(&encode(&words(line)));
    }

    #[track_caller]
    pub fn send_raw(&mut self, bytes: &[u8]) {
        self.stream.get_mut().write_all(bytes).expect("send to the server");
    }

    #[track_caller]
    pub fn read(&mut self) -> Reply {
        self.try_read().expect("read a reply")
    }

    pub fn try_read(&mut self) -> io::Result<Reply> {
        Reply::read(&mut self.stream)
    }

    /// Sends commands of words without waiting in between, and returns their replies.
    #[track_caller]
    pub fn pipeline(&mut self, lines: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<Reply> {
        self.pipeline_encoded(lines.into_iter().map(|line| encode(&words(line.as_ref()))))
    }

    /// The same for commands made by [`encode`].
    #[track_caller]
    pub fn pipeline_encoded(&mut self, commands: impl IntoIterator<Item = Vec<u8>>) -> Vec<Reply> {
        let commands: Vec<_> = commands.into_iter().collect();
        let mut writer = self.stream.get_ref().try_clone().expect("clone the socket");
        let count = commands.len();
        // A server may stop reading until its replies are taken, so send and read at the same time.
        let sender = std::thread::spawn(move || writer.write_all(&commands.concat()));
        let replies = (0..count).map(|_| self.try_read()).collect::<io::Result<_>>().expect("read the replies");
        sender.join().expect("the sender ends").expect("send the pipeline");
        replies
    }

    /// Waits for the next byte or the end of the connection, and tells whether it was the end.
    pub fn is_closed(&mut self) -> bool {
        match self.stream.fill_buf() {
            Ok(bytes) => bytes.is_empty(),
            Err(error) => error.kind() == io::ErrorKind::ConnectionReset,
        }
    }

    /// The connection itself, for what is not RESP, such as a sync's payload.
    pub fn stream(&mut self) -> &mut BufReader<TcpStream> {
        &mut self.stream
    }

    #[track_caller]
    pub fn info(&mut self, section: &str) -> Info {
        let text = self.ok(&format!("INFO {section}")).text();
        Info(text.lines().filter_map(|line| line.split_once(':')).map(|(k, v)| (k.into(), v.into())).collect())
    }
}

/// The fields of an INFO reply.
#[derive(Debug, Clone)]
pub struct Info(pub BTreeMap<String, String>);

impl Info {
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    #[track_caller]
    pub fn text(&self, name: &str) -> String {
        let Some(value) = self.get(name) else { panic!("no {name} in {self:#?}") };
        value.to_owned()
    }

    #[track_caller]
    pub fn number(&self, name: &str) -> i64 {
        let text = self.text(name);
        let Ok(number) = text.parse() else { panic!("{name} is {text:?}, not an integer") };
        number
    }
}
