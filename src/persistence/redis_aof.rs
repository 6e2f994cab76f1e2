//! Redis's own append-only files, which are read once and never written.

use std::fs;
use std::io::{self, BufRead, BufReader, Read, Seek};
use std::path::{Path, PathBuf};

use super::LoadError;
use super::folder::at;
use crate::resp::split_words;

const MAX_MANIFEST_BYTES: u64 = 1 << 20;
const MAX_LINE_BYTES: u64 = 1024;

/// The files to load, in order: those of a manifest (Redis 7 and later), or else the single file of earlier versions.
pub fn find(dir: &Path, folder_name: &str, file_name: &str) -> Result<Vec<PathBuf>, LoadError> {
    let folder = dir.join(folder_name);
    let path = folder.join(format!("{file_name}.manifest"));
    let single = dir.join(file_name);
    let mut text = Vec::new();
    match fs::File::open(&path).and_then(|file| file.take(MAX_MANIFEST_BYTES + 1).read_to_end(&mut text)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            return Ok(single.exists().then_some(single).into_iter().collect());
        }
        Ok(size) if size as u64 > MAX_MANIFEST_BYTES => return Err(LoadError::damaged(path, 0, "it is too large")),
        other => other.map_err(at(&path))?,
    };
    let (mut base, mut increments, mut position) = (None, Vec::new(), 0);
    for line in text.split_inclusive(|byte| *byte == b'\n') {
        let damaged = |reason: &str| LoadError::damaged(&path, position, reason);
        if !line.starts_with(b"#") && !line.trim_ascii().is_empty() {
            let words = split_words(line).ok_or_else(|| damaged("a quote is not closed"))?;
            let words: Vec<_> = words.iter().map(|word| String::from_utf8_lossy(word)).collect();
            let value = |key: &str| words.chunks_exact(2).find(|pair| pair[0] == key).map(|pair| &*pair[1]);
            let name = value("file").filter(|name| !name.contains('/')).ok_or_else(|| damaged("no file is named"))?;
            // Redis writes the manifest before it moves the single file of an earlier version into the folder.
            let file =
                if name == file_name && !folder.join(name).exists() { single.clone() } else { folder.join(name) };
            match value("type") {
                Some("h") => {}
                _ if !file.exists() => return Err(damaged(&format!("it lists {name:?}, which is missing"))),
                Some("b") if base.is_none() => base = Some(file),
                Some("i") => increments.push(file),
                _ => return Err(damaged("the file's type is unknown, or it is a second base")),
            }
        }
        position += line.len() as u64;
    }
    if base.is_none() && increments.is_empty() {
        return Err(LoadError::damaged(path, 0, "it lists no file"));
    }
    Ok(base.into_iter().chain(increments).collect())
}

/// One append-only file: perhaps an RDB, then commands.
pub struct AofFile {
    input: BufReader<fs::File>,
    path: PathBuf,
    /// Where the last thing read began.
    start: u64,
    position: u64,
}

/// What [`AofFile::read`] found.
#[derive(Debug, PartialEq)]
pub enum Found {
    Commands,
    End,
    /// The file ends inside a command or a transaction.
    TornTail,
}

impl AofFile {
    pub fn open(path: &Path) -> io::Result<AofFile> {
        let input = BufReader::with_capacity(256 << 10, fs::File::open(path).map_err(at(path))?);
        Ok(AofFile { input, path: path.to_owned(), start: 0, position: 0 })
    }

    /// If the file opens with an RDB, has `load` read exactly that.
    pub fn read_preamble<T>(&mut self, load: impl FnOnce(&mut BufReader<fs::File>) -> T) -> io::Result<Option<T>> {
        let opening = self.input.fill_buf().map_err(at(&self.path))?;
        let loaded = (opening.starts_with(b"REDIS") || opening.starts_with(b"VALKEY")).then(|| load(&mut self.input));
        self.position = self.input.stream_position()?;
        Ok(loaded)
    }

    /// Where what was read last begins.
    pub fn start(&self) -> u64 {
        self.start
    }

    /// Replaces the content of `out` with the next command or whole transaction, without annotations.
    pub fn read(&mut self, out: &mut Vec<u8>) -> Result<Found, LoadError> {
        out.clear();
        self.start = self.position;
        let mut in_transaction = false;
        loop {
            let begin = out.len();
            let Some(count) = self.read_number(b'*', out)? else {
                return Ok(if out.is_empty() { Found::End } else { Found::TornTail });
            };
            for _ in 0..count {
                let Some(length) = self.read_number(b'$', out)? else { return Ok(Found::TornTail) };
                // Grows with what is really there, whatever the length claims.
                let wanted = length.saturating_add(2);
                let read = self.input.by_ref().take(wanted).read_to_end(out).map_err(at(&self.path))? as u64;
                self.position += read;
                if read < wanted {
                    return Ok(Found::TornTail);
                }
                if !out.ends_with(b"\r\n") {
                    return Err(LoadError::damaged(&self.path, self.position - 2, "an argument has the wrong length"));
                }
            }
            in_transaction |= out[begin..].eq_ignore_ascii_case(b"*1\r\n$5\r\nmulti\r\n");
            if !in_transaction || out[begin..].eq_ignore_ascii_case(b"*1\r\n$4\r\nexec\r\n") {
                return Ok(Found::Commands);
            }
        }
    }

    /// Appends a line such as `*3` or `$5` and returns its number, or `None` if the file ends first.
    fn read_number(&mut self, sign: u8, out: &mut Vec<u8>) -> Result<Option<u64>, LoadError> {
        loop {
            let (begin, position) = (out.len(), self.position);
            let read = self.input.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', out).map_err(at(&self.path))? as u64;
            self.position += read;
            let line = &out[begin..];
            let is_annotation = sign == b'*' && line.starts_with(b"#");
            if is_annotation && line.ends_with(b"\n") {
                out.truncate(begin);
                continue;
            }
            if read == 0 || (read < MAX_LINE_BYTES && !line.ends_with(b"\n") && (is_annotation || line[0] == sign)) {
                return Ok(None);
            }
            let digits = line.strip_prefix(&[sign]).and_then(|rest| rest.strip_suffix(b"\r\n"));
            let number = digits.and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
            let expected =
                || LoadError::damaged(&self.path, position, format!("expected '{}' and a number", sign as char));
            return number.map(Some).ok_or_else(expected);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SET: &str = "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$4\r\n#\r\nv\r\n";
    const MULTI: &str = "*1\r\n$5\r\nMULTI\r\n";
    const EXEC: &str = "*1\r\n$4\r\nEXEC\r\n";

    fn read_all(content: &str) -> Result<(Vec<String>, Found), LoadError> {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(file.path(), content).unwrap();
        let (mut file, mut units, mut unit) = (AofFile::open(file.path())?, Vec::new(), Vec::new());
        loop {
            match file.read(&mut unit)? {
                Found::Commands => units.push(String::from_utf8(unit.clone()).unwrap()),
                end => return Ok((units, end)),
            }
        }
    }

    #[test]
    fn a_file_cut_anywhere_gives_whole_transactions_only() {
        let content = format!("{SET}{MULTI}#TS:1\r\n{SET}{EXEC}");
        assert_eq!(read_all(&content).unwrap(), (vec![SET.into(), format!("{MULTI}{SET}{EXEC}")], Found::End));
        for length in SET.len() + 1..content.len() {
            assert_eq!(read_all(&content[..length]).unwrap(), (vec![SET.into()], Found::TornTail), "{length}");
        }
    }

    #[test]
    fn damage_is_reported_where_it_is() {
        for (bad, at) in [("SET k v\r\n", 0), ("*1\r\n$-1\r\n", 4), ("*1\r\n$1\r\nabc\r\n", 9), ("\0\0", 0)] {
            let error = read_all(&format!("{SET}{bad}{SET}")).unwrap_err();
            assert!(
                matches!(error, LoadError::Damaged { position, .. } if position == SET.len() as u64 + at),
                "{error}"
            );
        }
        assert_eq!(read_all("*1\r\n$18446744073709551615\r\nab").unwrap().1, Found::TornTail);
    }

    #[test]
    fn a_manifest_gives_the_base_first_and_no_history() {
        let dir = tempfile::tempdir().unwrap();
        let folder = dir.path().join("folder");
        fs::create_dir(&folder).unwrap();
        let find_with = |manifest: &str| {
            fs::write(folder.join("a.manifest"), manifest).unwrap();
            find(dir.path(), "folder", "a").map_err(|error| error.to_string())
        };
        let files = vec![folder.join("é b"), folder.join("i")];
        files.iter().for_each(|file| fs::write(file, "").unwrap());
        let manifest = "# it's \"a note\nfile i seq 1 type i startoffset 5\nfile h seq 1 type h\nfile \"\\xc3\\xa9 b\" seq 2 type b\n";
        assert_eq!(find_with(manifest), Ok(files));
        assert!(find_with("file gone seq 1 type i\n").unwrap_err().contains("\"gone\", which is missing"));
        assert!(find_with("file ../folder/i seq 1 type i\n").unwrap_err().contains("no file is named"));
    }
}
