//! What a replica tells its primary about itself before it asks to sync.

use crate::rdb::Dialect;
use crate::resp::number::parse_integer;

const MAX_EXTRAS: usize = 16;
const MAX_TEXT: usize = 255;

#[derive(Clone, Default)]
pub struct Introduction {
    pub listening_port: u16,
    pub announced_host: Option<String>,
    /// Whether it takes a snapshot that ends in a marker, whose length need not be known in advance.
    pub takes_marked_payload: bool,
    /// Whether it takes a new ID with `+CONTINUE`.
    pub takes_new_id: bool,
    /// Whether it wants a snapshot and no stream, as `redis-cli --rdb` does.
    pub snapshot_only: bool,
    pub functions_only: bool,
    /// The options named `replistore-...`, by which members of a managed store know each other.
    pub extras: Vec<(String, String)>,
    is_valkey_9: bool,
    is_redis_8: bool,
}

impl Introduction {
    /// Takes one `REPLCONF` option, or gives the error reply.
    pub fn learn(&mut self, option: &[u8], value: &[u8]) -> Result<(), String> {
        let option = String::from_utf8_lossy(&option[..option.len().min(MAX_TEXT)]).to_lowercase();
        if value.len() > MAX_TEXT {
            return Err(format!(
                "ERR REPLCONF {option} provided by replica instance is too long: {} bytes",
                value.len()
            ));
        }
        let text = String::from_utf8_lossy(value);
        let number = |max| parse_integer(value).filter(|number| (0..=max).contains(number));
        let number = |max| number(max).ok_or("ERR value is not an integer or out of range");
        match &option[..] {
            "listening-port" => self.listening_port = number(u16::MAX.into())? as u16,
            // It is shown in INFO, where other characters could forge fields.
            "ip-address" if value.iter().all(|byte| byte.is_ascii_alphanumeric() || b".:-_%".contains(byte)) => {
                self.announced_host = Some(text.into());
            }
            "ip-address" => return Err("ERR REPLCONF ip-address must be a host name or an IP address".into()),
            "capa" => {
                self.takes_marked_payload |= text.eq_ignore_ascii_case("eof");
                self.takes_new_id |= text.eq_ignore_ascii_case("psync2");
                self.is_redis_8 |= text.eq_ignore_ascii_case("rdb-channel-repl");
            }
            "version" => self.is_valkey_9 = text.split('.').next().and_then(|major| major.parse().ok()) >= Some(9u32),
            "rdb-only" => self.snapshot_only = number(1)? == 1,
            "rdb-filter-only" if text.eq_ignore_ascii_case("functions") => self.functions_only = true,
            name if name.starts_with("replistore-") && self.extras.len() < MAX_EXTRAS => {
                self.extras.push((option, text.into()));
            }
            _ => return Err(format!("ERR Unrecognized REPLCONF option: {option}")),
        }
        Ok(())
    }

    /// The snapshot format to send, or `None` if the data has no form that this replica is known to load.
    pub fn dialect(&self, has_field_expiry: bool) -> Option<Dialect> {
        match has_field_expiry {
            // Valkey refuses a few stream values in Redis's encoding.
            _ if self.is_valkey_9 => Some(Dialect::Valkey80),
            false => Some(Dialect::Redis10),
            true => (self.is_redis_8 || self.snapshot_only).then_some(Dialect::Redis12),
        }
    }
}
