//! A shell script that only sets variables, read without running it.

use std::collections::BTreeMap;
use std::iter::Peekable;
use std::str::CharIndices;

use crate::config::Fault;

/// Of all values together. A variable that is doubled again and again would grow without bounds.
const MOST_BYTES: usize = 64 << 10;

pub(super) struct Assignment {
    pub at: usize,
    pub value: String,
}

pub(super) fn read(text: &str) -> Result<BTreeMap<&str, Assignment>, Fault> {
    let chars = text.char_indices().peekable();
    let mut script = Script { text, chars, variables: BTreeMap::new(), bytes: 0 };
    while let Some(&(at, c)) = script.chars.peek() {
        match c {
            ' ' | '\t' | '\n' | ';' => drop(script.chars.next()),
            '#' => while script.chars.next_if(|(_, c)| *c != '\n').is_some() {},
            _ => script.assignment(at)?,
        }
    }
    Ok(script.variables)
}

struct Script<'a> {
    text: &'a str,
    chars: Peekable<CharIndices<'a>>,
    variables: BTreeMap<&'a str, Assignment>,
    bytes: usize,
}

impl<'a> Script<'a> {
    fn takes(&mut self, wanted: char) -> bool {
        self.chars.next_if(|(_, c)| *c == wanted).is_some()
    }

    fn name(&mut self) -> &'a str {
        let start = self.chars.peek().map_or(self.text.len(), |(at, _)| *at);
        let mut end = start;
        while self.chars.next_if(|(_, c)| c.is_ascii_alphanumeric() || *c == '_').is_some() {
            end += 1;
        }
        &self.text[start..end]
    }

    fn needs_running(&self, at: usize) -> Fault {
        Fault::syntax(
            self.text,
            at..at + 1,
            "only a shell could tell what this does, and the file is never run",
            "leave only lines such as NAME=\"value\", with no space around the = and each value written out",
        )
    }

    fn assignment(&mut self, at: usize) -> Result<(), Fault> {
        let name = self.name();
        if name == "export" && (self.takes(' ') || self.takes('\t')) {
            return Ok(());
        }
        if name.is_empty() || !self.takes('=') {
            return Err(self.needs_running(at));
        }
        let value = self.word()?;
        self.bytes += value.len();
        self.variables.insert(name, Assignment { at, value });
        Ok(())
    }

    fn word(&mut self) -> Result<String, Fault> {
        let (mut value, mut open): (String, Option<(usize, char)>) = (String::new(), None);
        while let Some((at, c)) = self.chars.next() {
            match (open.map(|(_, quote)| quote), c) {
                (Some(quote), _) if quote == c => open = None,
                (Some('\''), _) => value.push(c),
                (None, '"' | '\'') => open = Some((at, c)),
                (None, ' ' | '\t' | '\n' | ';') => break,
                (None, '|' | '&' | '<' | '>' | '(' | ')') | (_, '`') => {
                    return Err(self.needs_running(at));
                }
                (quote, '\\') => {
                    let is_escaped = |c: char| quote.is_none() || "$`\"\\\n".contains(c);
                    let escaped = self.chars.next_if(|(_, c)| is_escaped(*c));
                    value.extend(Some(escaped.map_or(c, |(_, c)| c)).filter(|c| *c != '\n'));
                }
                (_, '$') => value += self.variable(at)?,
                (None, _) => value.push(Fault::odd_character((at, c)).map_or(Ok(c), Err)?),
                _ => value.push(c),
            }
            if self.bytes + value.len() > MOST_BYTES {
                let cause = "the values are longer than the limit of 64 KiB";
                return Err(Fault::new(at..at + 1, cause, "shorten them"));
            }
        }
        match open {
            Some((at, _)) => Err(Fault::new(at..at + 1, "this quote is never closed", "close it")),
            None => Ok(value),
        }
    }

    /// `$NAME` or `${NAME}`, which the file must have set.
    fn variable(&mut self, at: usize) -> Result<&str, Fault> {
        let has_braces = self.takes('{');
        let name = self.name();
        let is_plain = !has_braces || self.takes('}');
        match self.variables.get(name).filter(|_| is_plain) {
            Some(assignment) => Ok(&assignment.value),
            None => Err(self.needs_running(at)),
        }
    }
}
