//! Reads a shell script just far enough to know how each token in it is quoted, and whether it could end up as code.

use std::collections::VecDeque;

use crate::config::nesting::DEEPEST;

/// Stands for a token. The script itself has none.
pub(super) const HOLE: char = '\0';

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Quote {
    #[default]
    Bare,
    Single,
    Double,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Hole {
    pub quote: Quote,
    /// It stands in something that another interpreter may read.
    pub may_be_code: bool,
    pub follows_backslash: bool,
}

#[derive(Debug, Default)]
pub(super) struct Scan {
    pub holes: Vec<Hole>,
    /// It is more than one command of plain words.
    pub needs_shell: bool,
    /// Some text in it is run as code, and there is no telling which values flow there.
    reinterprets: bool,
    /// The outermost command, then each `$(…)` or backquote that is open.
    frames: Vec<Frame>,
    here_documents: VecDeque<String>,
}

#[derive(Debug, Default)]
struct Frame {
    closer: Option<char>,
    open_parentheses: usize,
    quote: Quote,
    word: String,
    holes_in_word: Vec<usize>,
    /// Its output becomes part of the enclosing word, so these are holes in that too.
    all_holes: Vec<usize>,
    earlier_words: Vec<String>,
    follows_pipe: bool,
    names_here_document: bool,
}

const SHELLS: [&str; 9] = ["sh", "ash", "bash", "dash", "ksh", "zsh", "fish", "su", "at"];
const RUN_THEIR_ARGUMENTS: [&str; 7] =
    ["eval", "ssh", "watch", "xargs", "parallel", "tmux", "trap"];
const TAKE_A_PROGRAM: [&str; 6] = ["awk", "gawk", "mawk", "sed", "let", "[["];
const BUILT_IN: [&str; 31] = [
    "!", ".", ":", "[[", "alias", "case", "cd", "command", "declare", "eval", "exec", "exit",
    "export", "for", "function", "if", "let", "local", "read", "return", "set", "source", "time",
    "trap", "type", "ulimit", "umask", "unset", "until", "wait", "while",
];

fn program(word: &str) -> &str {
    word.rsplit('/').next().unwrap_or(word)
}

/// `None` if it is nested too deeply.
pub(super) fn scan(script: &str) -> Option<Scan> {
    let mut scan = Scan { frames: vec![Frame::default()], ..Scan::default() };
    let mut rest = script;
    while !rest.is_empty() {
        rest = scan.advance(rest);
        if scan.frames.len() > DEEPEST {
            return None;
        }
    }
    while scan.frames.len() > 1 {
        scan.close();
    }
    scan.needs_shell |= scan.frame().quote != Quote::Bare;
    scan.end_word();
    for hole in &mut scan.holes {
        hole.may_be_code |= scan.reinterprets;
    }
    Some(scan)
}

impl Scan {
    fn frame(&mut self) -> &mut Frame {
        let innermost = self.frames.len() - 1;
        &mut self.frames[innermost]
    }

    fn hole(&mut self, quote: Quote, follows_backslash: bool) {
        let index = self.holes.len();
        self.holes.push(Hole { quote, may_be_code: false, follows_backslash });
        self.frame().holes_in_word.push(index);
    }

    /// Takes at least one character and returns the rest.
    fn advance<'a>(&mut self, text: &'a str) -> &'a str {
        let mut chars = text.chars();
        let Some(c) = chars.next() else { return text };
        let quote = self.frame().quote;
        match (quote, c) {
            (_, HOLE) => self.hole(quote, false),
            (Quote::Single, '\'') | (Quote::Double, '"') => self.frame().quote = Quote::Bare,
            (Quote::Single, _) => self.frame().word.push(c),
            (_, '\\') => match chars.next() {
                Some(HOLE) => self.hole(quote, true),
                escaped => self.frame().word.extend(escaped),
            },
            (_, '`') if self.frame().closer == Some('`') => self.close(),
            (_, '`') => self.open('`'),
            (_, '$') if chars.as_str().starts_with('(') => {
                chars.next();
                self.reinterprets |= chars.as_str().starts_with('(');
                self.open(')');
            }
            (_, '$') => {
                self.needs_shell = true;
                self.frame().word.push(c);
            }
            (Quote::Double, _) => self.frame().word.push(c),
            (Quote::Bare, '\'') => self.frame().quote = Quote::Single,
            (Quote::Bare, '"') => self.frame().quote = Quote::Double,
            (Quote::Bare, ' ' | '\t') => self.end_word(),
            (Quote::Bare, '#')
                if self.frame().word.is_empty() && self.frame().holes_in_word.is_empty() =>
            {
                self.needs_shell = true;
                return self.unparsed(text, text.find('\n').unwrap_or(text.len()));
            }
            (Quote::Bare, '\n' | ';' | '&' | '|' | '(' | ')' | '<' | '>') => {
                return self.operator(c, chars.as_str());
            }
            (Quote::Bare, _) => {
                self.needs_shell |= matches!(c, '*' | '?' | '[' | '~' | '{' | '}');
                self.frame().word.push(c);
            }
        }
        chars.as_str()
    }

    fn operator<'a>(&mut self, c: char, mut rest: &'a str) -> &'a str {
        self.needs_shell = true;
        self.end_word();
        self.reinterprets |= c == '(' && rest.starts_with('(');
        let frame = self.frame();
        match c {
            '<' if rest.starts_with('<') => {
                frame.names_here_document = !rest.starts_with("<<");
                self.reinterprets = true;
                return rest.trim_start_matches(['<', '-']);
            }
            '<' | '>' => return rest.strip_prefix('&').unwrap_or(rest),
            '(' => frame.open_parentheses += 1,
            ')' if frame.open_parentheses > 0 => frame.open_parentheses -= 1,
            ')' if frame.closer == Some(')') => {
                self.close();
                return rest;
            }
            _ => {}
        }
        frame.earlier_words.clear();
        frame.follows_pipe = c == '|' && !rest.starts_with('|');
        if c == '|' {
            rest = rest.strip_prefix('|').unwrap_or(rest);
        }
        while let Some(end_mark) = if c == '\n' { self.here_documents.pop_front() } else { None } {
            let body = rest
                .split_inclusive('\n')
                .take_while(|line| line.trim() != end_mark)
                .map(str::len)
                .sum();
            rest = self.unparsed(rest, body);
        }
        rest
    }

    /// Passes over a comment or a here-document, in which quotes mean nothing.
    fn unparsed<'a>(&mut self, text: &'a str, length: usize) -> &'a str {
        let hole = Hole { quote: Quote::Double, may_be_code: true, follows_backslash: false };
        self.holes.extend(text[..length].matches(HOLE).map(|_| hole));
        &text[length..]
    }

    fn open(&mut self, closer: char) {
        self.needs_shell = true;
        self.frames.push(Frame { closer: Some(closer), ..Frame::default() });
    }

    fn close(&mut self) {
        self.end_word();
        let holes = self.frames.pop().map(|frame| frame.all_holes).unwrap_or_default();
        self.frame().holes_in_word.extend(holes);
    }

    fn end_word(&mut self) {
        let frame = self.frame();
        let (word, holes) =
            (std::mem::take(&mut frame.word), std::mem::take(&mut frame.holes_in_word));
        if word.is_empty() && holes.is_empty() {
            return;
        }
        let is_code_flag = |word: &str| {
            let letters = word.strip_prefix('-').unwrap_or_default();
            word.starts_with("--command")
                || (letters.len() <= 4
                    && letters.ends_with(['c', 'e'])
                    && letters.chars().all(|c| c.is_ascii_alphabetic()))
        };
        let is_script = frame.earlier_words.last().is_some_and(|last| is_code_flag(last))
            || is_code_flag(&word);
        let is_fed_to_shell = frame.follows_pipe && SHELLS.contains(&program(&word));
        let reinterprets = is_fed_to_shell
            || RUN_THEIR_ARGUMENTS.contains(&program(&word))
            || (is_script && word.contains('$') && !word.contains("$1"));
        let may_be_code = is_script
            || word.contains(|c: char| c.is_whitespace() || "\"'`();|&".contains(c))
            || frame
                .earlier_words
                .iter()
                .take(4)
                .any(|earlier| TAKE_A_PROGRAM.contains(&program(earlier)));
        let is_for_shell = frame.earlier_words.is_empty()
            && (word.contains('=') || BUILT_IN.contains(&word.as_str()));
        let here_document = std::mem::take(&mut frame.names_here_document).then(|| word.clone());
        frame.all_holes.extend(&holes);
        frame.earlier_words.push(word);
        self.here_documents.extend(here_document);
        self.needs_shell |= is_for_shell;
        self.reinterprets |= reinterprets;
        for index in holes {
            self.holes[index].may_be_code |= may_be_code;
        }
    }
}
