//! Our server and real ones, given the same commands in step.

use std::collections::VecDeque;

use crate::compare::{close, name, same};
use crate::grammar::Command;
use crate::support::{Client, Digest, Kind, Reply, Server, assert_same_data, wait_for_sync};

/// How many of the last commands a failure shows.
const HISTORY: usize = 12;
/// Later than any relative expiry in the templates, and earlier than any absolute one.
const PINNED_EXPIRY: i64 = 8_000_000_000_000;

struct Player {
    server: Server,
    client: Client,
    listener: Client,
    our_replica: Server,
    real_replica: Server,
}

/// What one server made of some commands.
#[derive(Debug)]
struct Outcome {
    replies: Vec<Reply>,
    events: Vec<String>,
}

pub struct Arena {
    /// Ours first.
    players: Vec<Player>,
    history: VecDeque<String>,
}

pub fn words(line: &str) -> Command {
    line.split(' ').map(|word| word.as_bytes().to_vec()).collect()
}

impl Player {
    fn start(kind: Kind, real_replica: Kind, resp3: bool) -> Player {
        let server = Server::peer(kind, &["--notify-keyspace-events", "KA"]);
        let (client, mut listener) = (server.client(), server.client());
        listener.ok("PSUBSCRIBE __keyspace*");
        let [our_replica, real_replica] =
            [Kind::Replistore, real_replica].map(|kind| Server::of(kind).replica_of(server.port()).start());
        Player { server, client: if resp3 { client.resp3() } else { client }, listener, our_replica, real_replica }
    }

    fn play(&mut self, commands: &[Command]) -> Outcome {
        let replies = commands.iter().map(|command| self.client.call(command)).collect();
        self.listener.send("PING");
        let messages = std::iter::repeat_with(|| self.listener.read()).take_while(|reply| reply.items()[0] != "pong");
        Outcome { replies, events: messages.map(|message| format!("{:?}", &message.items()[2..])).collect() }
    }
}

impl Outcome {
    fn matches(&self, other: &Outcome, commands: &[Command]) -> bool {
        let mut queued = Vec::new();
        let mut replies = commands.iter().zip(self.replies.iter().zip(&other.replies));
        self.events == other.events
            && replies.all(|(command, (ours, theirs))| match (ours, theirs) {
                (Reply::Array(ours), Reply::Array(theirs)) if name(command) == "EXEC" => {
                    let mut results = queued.iter().zip(ours.iter().zip(theirs));
                    ours.len() == theirs.len() && results.all(|(&command, (ours, theirs))| same(command, ours, theirs))
                }
                _ => {
                    queued.extend((*ours == "QUEUED").then_some(command));
                    same(command, ours, theirs)
                }
            })
    }
}

impl Arena {
    pub fn new(oracles: &[Kind], resp3: bool) -> Arena {
        let ours = Player::start(Kind::Replistore, oracles[0], resp3);
        let players = [ours].into_iter().chain(oracles.iter().map(|&kind| Player::start(kind, kind, resp3))).collect();
        let arena = Arena { players, history: VecDeque::new() };
        arena.assert_replicas_agree();
        arena
    }

    /// Runs the commands everywhere. Our replies and events must be those of one oracle at least.
    pub fn play(&mut self, commands: &[Command]) {
        let outcomes: Vec<_> = self.players.iter_mut().map(|player| player.play(commands)).collect();
        for command in commands {
            let shown =
                command.iter().take(24).map(|word| format!("\"{}\"", word[..word.len().min(24)].escape_ascii()));
            self.history.push_back(shown.collect::<Vec<_>>().join(" "));
        }
        self.history.drain(..self.history.len().saturating_sub(HISTORY));
        let agreeing = outcomes[1..].iter().filter(|theirs| outcomes[0].matches(theirs, commands)).count();
        if agreeing == 0 {
            let shown = self.players.iter().zip(&outcomes).map(|(player, outcome)| {
                format!("{:?}: {}", player.server.kind(), format!("{outcome:?}").chars().take(1500).collect::<String>())
            });
            panic!("the servers disagree\n{}", shown.collect::<Vec<_>>().join("\n"));
        }
        if let ([command], Some(key)) = (commands, commands[0].get(1))
            && !outcomes[0].replies[0].is_error()
        {
            match name(command).as_str() {
                "SPOP" => self.put_back(key, &outcomes),
                _ if needs_settling(command) => self.pin_expiry(key),
                _ => {}
            }
        }
        // Where versions of Redis differ in what they do, their data has parted for good.
        if agreeing < outcomes.len() - 1 && !self.same_data_everywhere() {
            self.assert_replicas_agree();
            self.flush();
        }
    }

    /// Checks that every server holds the same data, then empties them.
    pub fn finish_round(&mut self) {
        let ours = Digest::of(&self.players[0].server);
        self.players[1..].iter().for_each(|player| ours.assert_same(&Digest::of(&player.server)));
        self.assert_replicas_agree();
        self.flush();
    }

    fn flush(&mut self) {
        self.players.iter_mut().for_each(|player| _ = player.play(&[words("FLUSHALL"), words("SELECT 0")]));
    }

    fn same_data_everywhere(&self) -> bool {
        let digests: Vec<_> = self.players.iter().map(|player| Digest::of(&player.server)).collect();
        assert!(digests[1..].contains(&digests[0]), "our data is that of no oracle");
        digests.iter().all(|digest| *digest == digests[0])
    }

    /// Redis does not replicate everything, so below it our replica is held to what its own replica holds.
    fn assert_replicas_agree(&self) {
        for Player { server, our_replica, real_replica, .. } in &self.players {
            wait_for_sync(server, our_replica);
            wait_for_sync(server, real_replica);
            assert_same_data(our_replica, real_replica);
        }
        assert_same_data(&self.players[0].server, &self.players[0].our_replica);
    }

    /// Each server popped other members. All of them must have been removed, and adding them again evens things out.
    fn put_back(&mut self, key: &[u8], outcomes: &[Outcome]) {
        for (player, outcome) in self.players.iter_mut().zip(outcomes) {
            let popped = match &outcome.replies[0] {
                Reply::Array(members) | Reply::Set(members) => members.as_slice(),
                Reply::Nil => &[],
                member => std::slice::from_ref(member),
            };
            let members = popped.iter().map(|member| member.bytes().to_vec());
            let add: Command = [b"SADD".to_vec(), key.to_vec()].into_iter().chain(members).collect();
            assert!(popped.is_empty() || player.play(&[add]).replies[0] == popped.len() as i64);
        }
    }

    /// Each server counted a relative expiry from its own moment. They must be close, and are then made equal.
    fn pin_expiry(&mut self, key: &[u8]) {
        let ask = |player: &mut Player| player.client.call(&[b"PEXPIRETIME", key]);
        let times: Vec<_> = self.players.iter_mut().map(ask).collect();
        assert!(times[1..].iter().any(|time| close(&times[0], time, 60_000)), "expiry times differ: {times:?}");
        if (0..PINNED_EXPIRY).contains(&times[0].integer()) {
            let pin = [vec![b"PEXPIREAT".to_vec(), key.to_vec(), PINNED_EXPIRY.to_string().into_bytes()]];
            self.players.iter_mut().for_each(|player| _ = player.play(&pin));
        }
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("---- the last commands ----\n{}", self.history.make_contiguous().join("\n"));
        }
    }
}

/// Whether the command leaves each server with slightly different data, so that it must be played alone.
pub fn needs_settling(command: &Command) -> bool {
    match name(command).as_str() {
        "SPOP" | "SETEX" | "PSETEX" | "EXPIRE" | "PEXPIRE" => true,
        "SET" | "GETEX" => command.iter().any(|word| word == b"EX" || word == b"PX"),
        _ => false,
    }
}
