//! Turns a page of the manual from Markdown into roff, so that the config's reference is written once.

use pulldown_cmark::{Event, HeadingLevel, Options, Parser, Tag, TagEnd};

/// A line that starts with a dot or a quote would be taken for a request.
fn escaped(text: &str) -> String {
    let line = |line: &str| {
        if line.starts_with(['.', '\'']) { format!(r"\&{line}") } else { line.to_owned() }
    };
    text.replace('\\', r"\e").replace('-', r"\-").split_inclusive('\n').map(line).collect()
}

/// Each row of a table becomes a tagged paragraph, which reads better in a terminal.
pub fn manual(name: &str, summary: &str, markdown: &str) -> String {
    let mut out = format!(
        ".TH {name} 5 \"\" \"automount {}\"\n.SH NAME\n{name} \\- {summary}",
        env!("CARGO_PKG_VERSION")
    );
    let (mut is_skipping, mut column) = (false, 0);
    for event in Parser::new_ext(markdown, Options::ENABLE_TABLES) {
        let piece = match event {
            Event::Start(Tag::TableHead | Tag::Heading { level: HeadingLevel::H1, .. }) => {
                is_skipping = true;
                continue;
            }
            Event::End(end @ (TagEnd::TableHead | TagEnd::Heading(HeadingLevel::H1))) => {
                is_skipping = false;
                if end == TagEnd::TableHead { "" } else { "\n.SH DESCRIPTION" }.into()
            }
            _ if is_skipping => continue,
            Event::Start(Tag::Heading { level: HeadingLevel::H2, .. }) => "\n.SH ".into(),
            Event::Start(Tag::Heading { .. }) => "\n.SS ".into(),
            Event::Start(Tag::Paragraph) => "\n.PP\n".into(),
            Event::Start(Tag::Item) => "\n.IP \\(bu 2\n".into(),
            Event::Start(Tag::CodeBlock(_)) => "\n.PP\n.RS 4\n.nf\n".into(),
            Event::End(TagEnd::CodeBlock) => ".fi\n.RE".into(),
            Event::Start(Tag::TableRow) => {
                column = 0;
                "\n.TP".into()
            }
            Event::Start(Tag::TableCell) => {
                column += 1;
                if column > 2 { "\n.br\n" } else { "\n" }.into()
            }
            Event::Start(Tag::Strong | Tag::Emphasis) => r"\fI".into(),
            Event::End(TagEnd::Strong | TagEnd::Emphasis) => r"\fR".into(),
            Event::Code(code) => format!(r"\fB{}\fR", escaped(&code)),
            Event::Text(text) => escaped(&text),
            Event::SoftBreak => " ".into(),
            _ => continue,
        };
        out += &piece;
    }
    out + "\n.SH SEE ALSO\n\\fBautomountctl\\fR(1), \\fBautomountd\\fR(8)\n"
}

#[test]
fn headings_tables_and_code_become_requests() {
    let page = manual(
        "x",
        "y",
        "# Title\n\n## Keys\n\n| Key | Use |\n|---|---|\n| `a-b` | .dot |\n\n```\n'q\\\n```\n",
    );
    assert!(page.contains(".SH DESCRIPTION\n.SH Keys\n.TP\n\\fBa\\-b\\fR\n\\&.dot\n.PP\n.RS 4\n.nf\n\\&'q\\e\n.fi\n"), "{page}");
}
