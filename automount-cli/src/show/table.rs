//! Columns that line up, whatever the script.

use anstyle::Style;
use unicode_width::UnicodeWidthStr;

use super::style;

pub type Cell = (Style, String);

pub fn render<const COLUMNS: usize>(header: [&str; COLUMNS], rows: Vec<[Cell; COLUMNS]>) -> String {
    let rows: Vec<[Cell; COLUMNS]> =
        [header.map(|title| (style::STRONG, title.to_owned()))].into_iter().chain(rows).collect();
    let widths: [usize; COLUMNS] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].1.width()).max().unwrap_or(0)
    });
    let line = |row: &[Cell; COLUMNS]| {
        let used = row.iter().rposition(|(_, text)| !text.is_empty()).unwrap_or(0);
        let padded = |(column, (style, text)): (usize, &Cell)| {
            style::paint(*style, text)
                + &" ".repeat(if column < used { widths[column] - text.width() + 2 } else { 0 })
        };
        row.iter().enumerate().take(used + 1).map(padded).collect::<String>() + "\n"
    };
    rows.iter().map(line).collect()
}
