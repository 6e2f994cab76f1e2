//! Random commands from the templates in `commands/`.
//!
//! | In a template | Stands for |
//! |---|---|
//! | `<name>` | the line `name: ...`; `<unique>` is one of very many words |
//! | `(a \| b)`, `[a]` | one of them; it or nothing |
//! | `{a}`, `#{a}` | one to four of it; the same, after how many there are |
//! | `""`, `\xNN`, `x*70` | the empty word; a byte; `x` 70 times |

use std::collections::BTreeMap;

use fastrand::Rng;

pub type Command = Vec<Vec<u8>>;

const WORDS: &str = include_str!("commands/words.txt");

enum Part {
    Word(Vec<u8>),
    Named(String),
    Choice(Vec<Vec<Part>>),
    Optional(Box<Part>),
    Repeated { part: Box<Part>, counted: bool },
}

pub struct Grammar {
    named: BTreeMap<String, Part>,
    templates: Vec<Part>,
    flawless: bool,
}

impl Grammar {
    pub fn new(files: &[&str]) -> Grammar {
        let mut grammar = Grammar { named: BTreeMap::new(), templates: Vec::new(), flawless: false };
        let lines = [WORDS].iter().chain(files).flat_map(|file| file.lines());
        for line in lines.filter(|line| !line.is_empty() && !line.starts_with('#')) {
            match line.split_once(": ") {
                Some((name, body)) => assert!(grammar.named.insert(name.into(), parse(body)).is_none(), "two {name}s"),
                None => grammar.templates.push(parse(line)),
            }
        }
        grammar
    }

    /// The same grammar, with commands that [`Grammar::spoil`] leaves alone.
    pub fn flawless(self) -> Grammar {
        Grammar { flawless: true, ..self }
    }

    /// A command that follows some template.
    pub fn command(&self, rng: &mut Rng) -> Command {
        let mut command = Vec::new();
        self.expand(&self.templates[rng.usize(..self.templates.len())], rng, &mut command);
        command
    }

    /// Drops, adds or replaces an argument, or cuts the command short.
    pub fn spoil(&self, command: &mut Command, rng: &mut Rng) {
        let mut junk = Vec::new();
        self.expand(&self.named["junk"], rng, &mut junk);
        let index = rng.usize(1..command.len().max(2));
        match rng.u8(..8) {
            _ if self.flawless => {}
            _ if command.len() == 1 => command.extend(junk),
            0 => command.extend(junk),
            1 => command.truncate(index),
            2 => _ = command.remove(index),
            3 | 4 => {
                self.expand(&self.named["key"], rng, command);
                command.swap_remove(index.min(2));
            }
            _ => _ = command.splice(index..=index, junk),
        }
    }

    fn expand(&self, part: &Part, rng: &mut Rng, command: &mut Command) {
        match part {
            Part::Word(word) => command.push(word.clone()),
            Part::Named(name) if name == "unique" => command.push(format!("m{}", rng.u32(..3000)).into_bytes()),
            Part::Named(name) => self.expand(&self.named[name], rng, command),
            Part::Choice(choices) => {
                choices[rng.usize(..choices.len())].iter().for_each(|part| self.expand(part, rng, command));
            }
            Part::Optional(part) if rng.bool() => self.expand(part, rng, command),
            Part::Optional(_) => {}
            Part::Repeated { part, counted } => {
                let count = rng.usize(1..=4);
                command.extend(counted.then(|| count.to_string().into_bytes()));
                (0..count).for_each(|_| self.expand(part, rng, command));
            }
        }
    }
}

fn parse(template: &str) -> Part {
    let spaced = "()[]{}|".chars().fold(template.to_owned(), |text, sign| text.replace(sign, &format!(" {sign} ")));
    parse_group(&mut spaced.replace("# {", "#{").split_whitespace())
}

/// Reads up to the next closing bracket.
fn parse_group<'a>(tokens: &mut impl Iterator<Item = &'a str>) -> Part {
    let (mut choices, mut parts) = (Vec::new(), Vec::new());
    while let Some(token) = tokens.next() {
        match token {
            ")" | "]" | "}" => break,
            "|" => choices.push(std::mem::take(&mut parts)),
            "(" => parts.push(parse_group(tokens)),
            "[" => parts.push(Part::Optional(Box::new(parse_group(tokens)))),
            "{" | "#{" => parts.push(Part::Repeated { part: Box::new(parse_group(tokens)), counted: token == "#{" }),
            _ => parts.push(match token.strip_prefix('<').and_then(|rest| rest.strip_suffix('>')) {
                Some(name) => Part::Named(name.into()),
                None => Part::Word(parse_word(token)),
            }),
        }
    }
    choices.push(parts);
    Part::Choice(choices)
}

fn parse_word(token: &str) -> Vec<u8> {
    if let Some((unit @ ("x" | "y"), times)) = token.split_once('*') {
        return unit.repeat(times.parse().expect("a count")).into_bytes();
    }
    let text = token.replace("\"\"", "").replace("\\r", "\r").replace("\\n", "\n");
    let mut pieces = text.split("\\x");
    let mut word = pieces.next().unwrap_or_default().as_bytes().to_vec();
    for (digits, rest) in pieces.map(|piece| piece.split_at(2)) {
        word.push(u8::from_str_radix(digits, 16).expect("two hexadecimal digits"));
        word.extend(rest.as_bytes());
    }
    word
}
