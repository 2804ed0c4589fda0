//! Pointing at the place in a config where something is wrong.

use std::cell::OnceCell;
use std::fmt;
use std::ops::Range;
use std::path::Path;

use annotate_snippets::{AnnotationKind, Group, Level, Renderer, Snippet};
use serde::Serialize;

use crate::error::Error;
use crate::text::{excerpt, shown};

/// How much of a long line is quoted on each side of the fault.
const CONTEXT: usize = 70;

pub(super) const TYPOGRAPHIC_QUOTES: [char; 7] = ['“', '”', '„', '‘', '’', '«', '»'];

/// An error at a range of bytes in the file that is being parsed.
#[derive(Debug)]
pub(super) struct Fault {
    pub span: Range<usize>,
    pub error: Error,
}

impl Fault {
    pub(super) fn new(
        span: Range<usize>,
        cause: impl fmt::Display,
        cure: impl fmt::Display,
    ) -> Self {
        Self { span, error: Error::invalid(cause).with_cure(cure) }
    }

    pub(super) fn at(offset: usize, error: Error) -> Self {
        Self { span: offset..offset + 1, error }
    }

    /// A syntax error, which is blamed on a word processor's character if there is one right there.
    pub(super) fn syntax(
        text: &str,
        span: Range<usize>,
        cause: impl fmt::Display,
        cure: impl fmt::Display,
    ) -> Self {
        let start = floor_boundary(text, span.start);
        let near = text[start..]
            .char_indices()
            .take(span.len().clamp(1, CONTEXT))
            .map(|(index, c)| (start + index, c));
        let mut before =
            text[..start].char_indices().rev().take(CONTEXT).take_while(|(_, c)| *c != '\n');
        let odd = near
            .into_iter()
            .find_map(Self::odd_character)
            .or_else(|| before.find_map(Self::odd_character));
        odd.unwrap_or_else(|| Self::new(span, cause, cure))
    }

    pub(super) fn odd_character((offset, c): (usize, char)) -> Option<Self> {
        let span = offset..offset + c.len_utf8();
        if TYPOGRAPHIC_QUOTES.contains(&c) {
            return Some(Self::new(
                span,
                format!("{c} is a typographic quote, as word processors and web pages make"),
                "retype it as a plain \" or '",
            ));
        }
        matches!(c, '\u{a0}' | '\u{202f}' | '\u{200b}' | '\u{feff}').then(|| {
            Self::new(
                span,
                format!(
                    "there is an invisible or non-breaking space (U+{:04X}) here",
                    u32::from(c)
                ),
                "retype it as a plain space",
            )
        })
    }
}

/// Places an error at a span.
pub(super) trait Spot<T> {
    fn spot(self, span: &Range<usize>) -> Result<T, Fault>;
}

impl<T> Spot<T> for Result<T, Error> {
    fn spot(self, span: &Range<usize>) -> Result<T, Fault> {
        self.map_err(|error| Fault { span: span.clone(), error })
    }
}

fn floor_boundary(text: &str, offset: usize) -> usize {
    (0..=offset.min(text.len())).rev().find(|offset| text.is_char_boundary(*offset)).unwrap_or(0)
}

pub(super) struct Source<'a> {
    name: &'a str,
    pub text: &'a str,
    newlines: OnceCell<Vec<u32>>,
}

impl<'a> Source<'a> {
    pub(super) fn new(name: &'a str, text: &'a str) -> Self {
        Self { name, text, newlines: OnceCell::new() }
    }

    /// `file:line`
    pub(super) fn origin(&self, offset: usize) -> String {
        let newlines = self
            .newlines
            .get_or_init(|| self.text.match_indices('\n').map(|(at, _)| at as u32).collect());
        format!("{}:{}", self.name, newlines.partition_point(|at| (*at as usize) < offset) + 1)
    }

    /// Where a slice of the text lies in it.
    pub(super) fn span_of(&self, part: &str) -> Range<usize> {
        let start = (part.as_ptr() as usize).saturating_sub(self.text.as_ptr() as usize);
        start..start + part.len()
    }

    pub(super) fn locate(&self, fault: Fault) -> ConfigError {
        // A fault at the very end belongs to the last line that has something on it.
        let start = floor_boundary(self.text, fault.span.start.min(self.text.trim_end().len()));
        let (before, after) = self.text.split_at(start);
        let left = before.rsplit('\n').next().unwrap_or_default();
        let right = excerpt(after.split('\n').next().unwrap_or_default(), 2 * CONTEXT);
        let column = left.chars().count();
        let tame = |text: &str| text.replace(|c: char| c.is_control() && c != '\t', "\u{fffd}");
        let shown_left = match column.checked_sub(2 * CONTEXT) {
            None => tame(left),
            Some(_) => {
                tame(&format!("…{}", left.chars().skip(column - CONTEXT).collect::<String>()))
            }
        };
        let marked = tame(&right[..floor_boundary(&right, fault.span.len())]).len();
        ConfigError(Box::new(Located {
            file: self.name.to_owned(),
            line: Some(before.bytes().filter(|byte| *byte == b'\n').count() + 1),
            column: Some(column + 1),
            marked: shown_left.len()..shown_left.len() + marked,
            text: Some(shown_left + &tame(&right)),
            message: excerpt(fault.error.cause(), 400).into_owned(),
            suggestion: fault.error.cure().map(|cure| excerpt(cure, 600).into_owned()),
        }))
    }
}

/// Why a config cannot be used. It prints with the file, line and column, the line itself, and a suggestion.
#[derive(Debug, Clone, Serialize)]
pub struct ConfigError(Box<Located>);

#[derive(Debug, Clone, Serialize)]
struct Located {
    file: String,
    line: Option<usize>,
    column: Option<usize>,
    text: Option<String>,
    #[serde(skip)]
    marked: Range<usize>,
    message: String,
    suggestion: Option<String>,
}

impl ConfigError {
    pub(super) fn in_file(path: &Path, error: Error) -> Self {
        let (message, suggestion) = (error.cause().to_owned(), error.cure().map(str::to_owned));
        Self(Box::new(Located {
            file: shown(path),
            line: None,
            column: None,
            text: None,
            marked: 0..0,
            message,
            suggestion,
        }))
    }

    /// What is wrong.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// What to do about it.
    pub fn suggestion(&self) -> Option<&str> {
        self.0.suggestion.as_deref()
    }

    /// The line and column, both from 1, unless the fault is with the file as a whole.
    pub fn position(&self) -> Option<(usize, usize)> {
        self.0.line.zip(self.0.column)
    }

    /// As it prints, with a terminal's colours.
    pub fn to_colored_string(&self) -> String {
        self.render(&Renderer::styled())
    }

    fn headline(&self) -> String {
        match self.position() {
            Some((line, column)) => format!("{}:{line}:{column}: {}", self.0.file, self.0.message),
            None => self.0.message.clone(),
        }
    }

    fn render(&self, renderer: &Renderer) -> String {
        let Located { line, text, marked, suggestion, .. } = &*self.0;
        let snippet = text.as_deref().zip(*line).map(|(text, line)| {
            Snippet::source(text)
                .line_start(line)
                .annotation(AnnotationKind::Primary.span(marked.clone()))
        });
        let help = suggestion.as_deref().map(|cure| Level::HELP.message(cure));
        let title = Level::ERROR.no_name().primary_title(self.headline());
        renderer
            .clone()
            .term_width(4 * CONTEXT + 20)
            .render(&[Group::with_title(title).elements(snippet).elements(help)])
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.render(&Renderer::plain()))
    }
}

impl std::error::Error for ConfigError {}

/// The same on one line.
impl From<ConfigError> for Error {
    fn from(error: ConfigError) -> Self {
        let plain = Self::invalid(error.headline());
        match error.suggestion() {
            Some(cure) => plain.with_cure(cure),
            None => plain,
        }
    }
}
