//! The syntax of libconfuse, as far as udisks-glue used it: blocks of keys with one value or a list.

use std::ops::Range;

use crate::config::Fault;

#[derive(Debug, Clone, Default)]
pub(super) struct Word {
    pub text: String,
    pub span: Range<usize>,
}

#[derive(Debug)]
pub(super) struct Assignment {
    pub key: Word,
    pub values: Vec<Word>,
    pub appends: bool,
}

#[derive(Debug)]
pub(super) struct Block {
    pub kind: Word,
    pub title: Option<Word>,
    pub assignments: Vec<Assignment>,
}

#[derive(Debug)]
enum Token {
    Word(Word),
    Sign(&'static str),
    End,
}

struct Parser<'a> {
    text: &'a str,
    at: usize,
    /// Where the latest token began.
    start: usize,
}

pub(super) fn parse(text: &str) -> Result<Vec<Block>, Fault> {
    let mut parser = Parser { text, at: 0, start: 0 };
    let mut blocks = Vec::new();
    loop {
        match parser.token()? {
            Token::End => return Ok(blocks),
            Token::Word(kind) => blocks.push(parser.block(kind)?),
            Token::Sign(_) => return Err(parser.expected("`filter`, `match` or `default`")),
        }
    }
}

impl<'a> Parser<'a> {
    fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    fn expected(&self, what: &str) -> Fault {
        let found = if self.start == self.text.len() {
            "the file ends here".into()
        } else {
            format!("`{}` does not fit here", &self.text[self.start..self.at])
        };
        Fault::new(
            self.start..self.at,
            found,
            format!("write {what}; a value with spaces goes in quotes"),
        )
    }

    fn block(&mut self, kind: Word) -> Result<Block, Fault> {
        let (title, opener) = match self.token()? {
            Token::Word(title) => (Some(title), self.token()?),
            other => (None, other),
        };
        if !matches!(opener, Token::Sign("{")) {
            return Err(self.expected("`{`"));
        }
        let mut assignments = Vec::new();
        loop {
            match self.token()? {
                Token::Sign("}") => return Ok(Block { kind, title, assignments }),
                Token::Word(key) => assignments.push(self.assignment(key)?),
                _ => return Err(self.expected("a key or `}`")),
            }
        }
    }

    fn assignment(&mut self, key: Word) -> Result<Assignment, Fault> {
        let Token::Sign(sign @ ("=" | "+=")) = self.token()? else {
            return Err(Fault::new(
                key.span,
                format!("`{}` has no `=` after it", key.text),
                "write `key = value`; a value with spaces goes in quotes",
            ));
        };
        let values = match self.token()? {
            Token::Word(value) => vec![value],
            Token::Sign("{") => self.list()?,
            _ => return Err(self.expected("a value")),
        };
        Ok(Assignment { key, values, appends: sign == "+=" })
    }

    fn list(&mut self) -> Result<Vec<Word>, Fault> {
        let mut values = Vec::new();
        loop {
            match self.token()? {
                Token::Sign("}") => return Ok(values),
                Token::Word(value) => values.push(value),
                _ => return Err(self.expected("a value or `}`")),
            }
            match self.token()? {
                Token::Sign("}") => return Ok(values),
                Token::Sign(",") => {}
                _ => return Err(self.expected("`,` or `}`")),
            }
        }
    }

    fn skip_blanks(&mut self) -> Result<(), Fault> {
        loop {
            let rest = self.rest().trim_start_matches(|c: char| c.is_ascii_whitespace());
            self.at = self.text.len() - rest.len();
            if rest.starts_with('#') || rest.starts_with("//") {
                self.at += rest.find('\n').unwrap_or(rest.len());
            } else if let Some(comment) = rest.strip_prefix("/*") {
                self.at += 4 + comment.find("*/").ok_or_else(|| {
                    Fault::new(
                        self.at..self.at + 2,
                        "this comment is never closed",
                        "end it with */",
                    )
                })?;
            } else {
                return Ok(());
            }
        }
    }

    fn token(&mut self) -> Result<Token, Fault> {
        self.skip_blanks()?;
        self.start = self.at;
        if let Some(sign) = ["+=", "=", "{", "}", ",", "(", ")", "+", "*"]
            .into_iter()
            .find(|sign| self.rest().starts_with(sign))
        {
            self.at += sign.len();
            return Ok(Token::Sign(sign));
        }
        let text = match self.rest().chars().next() {
            None => return Ok(Token::End),
            Some(quote @ ('"' | '\'')) => self.quoted(quote)?,
            Some(_) => self.bare()?,
        };
        Ok(Token::Word(Word { text, span: self.start..self.at }))
    }

    fn bare(&mut self) -> Result<String, Fault> {
        let mut word = String::new();
        loop {
            if self.variable(&mut word) {
                continue;
            }
            let Some(c) = self
                .rest()
                .chars()
                .next()
                .filter(|c| !c.is_ascii_whitespace() && !"#\"'={}()+,*".contains(*c))
            else {
                return Ok(word);
            };
            if let Some(fault) = Fault::odd_character((self.at, c)) {
                return Err(fault);
            }
            word.push(c);
            self.at += c.len_utf8();
        }
    }

    /// Expands `${NAME}` or `${NAME:-default}` if one starts here.
    fn variable(&mut self, out: &mut String) -> bool {
        const LONGEST: usize = 4096;
        let Some(after) = self.rest().strip_prefix("${") else { return false };
        let Some(length) = after.bytes().take(LONGEST).position(|byte| byte == b'}') else {
            return false;
        };
        let (name, default) = after[..length].split_once(":-").unwrap_or((&after[..length], ""));
        let is_name = !name.is_empty() && !name.contains(['=', '\0']);
        out.push_str(
            is_name.then(|| std::env::var(name).ok()).flatten().as_deref().unwrap_or(default),
        );
        self.at += length + 3;
        true
    }

    fn quoted(&mut self, quote: char) -> Result<String, Fault> {
        // Bytes, since an escape gives one byte of a character.
        let mut bytes: Vec<u8> = Vec::new();
        self.at += 1;
        loop {
            let mut piece = String::new();
            if !(quote == '"' && self.variable(&mut piece)) {
                let mut chars = self.rest().chars();
                let c = chars.next().ok_or_else(|| {
                    let line = self.text[self.start..].lines().next().unwrap_or_default();
                    Fault::syntax(
                        self.text,
                        self.start..self.start + line.len(),
                        "this quote is never closed",
                        format!("end the text with {quote}"),
                    )
                })?;
                self.at += c.len_utf8();
                match (c, chars.next()) {
                    _ if c == quote => break,
                    ('\\', Some('\n')) => self.at += 1,
                    ('\\', Some(escaped)) if quote == '"' => bytes.extend(self.escape(escaped)),
                    ('\\', Some(escaped @ ('\'' | '\\'))) => {
                        piece.push(escaped);
                        self.at += 1;
                    }
                    _ => piece.push(c),
                }
            }
            bytes.extend(piece.bytes());
        }
        String::from_utf8(bytes).map_err(|_| {
            Fault::new(
                self.start..self.at,
                "the escapes in this text do not make UTF-8",
                "write the characters themselves",
            )
        })
    }

    /// Reads what follows a backslash in double quotes.
    fn escape(&mut self, first: char) -> Vec<u8> {
        let (skipped, radix, most) = if first == 'x' { (1, 16, 2) } else { (0, 8, 3) };
        let digits: Vec<u32> =
            self.rest().chars().skip(skipped).take(most).map_while(|c| c.to_digit(radix)).collect();
        if !digits.is_empty() {
            self.at += skipped + digits.len();
            return vec![digits.into_iter().fold(0, |sum, digit| sum * radix + digit) as u8];
        }
        self.at += first.len_utf8();
        let control = "abefnrtv".find(first).map(|index| b"\x07\x08\x1b\x0c\n\r\t\x0b"[index]);
        control.map_or_else(|| first.to_string().into_bytes(), |byte| vec![byte])
    }
}
