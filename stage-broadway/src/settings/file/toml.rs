use super::{Document, limits, parse_as};
use config::FileFormat;
use std::mem::take;
use toml_parser::{
    Source,
    lexer::TokenKind::{self, *},
};

pub(super) fn parse(text: &str, origin: &String) -> Result<Document, String> {
    check_tokens(text)?;
    parse_as(FileFormat::Toml, text, origin)
}

/// Applies the limits before any tree is built. The parser bounds brackets and dotted keys each
/// alone, so together they can nest thousands of levels, and a dot costs it a whole table.
///
/// Only tables and lists are counted here, once for each mention. The finished tree is measured in full.
fn check_tokens(text: &str) -> Result<(), String> {
    // For each open bracket: the depth inside it, and the token that closes it.
    let mut open: Vec<(usize, TokenKind)> = Vec::new();
    let (mut depth, mut values) = (1, 0);
    // The depth under the last `[header]`, and whether this line has had its `=`.
    let (mut section, mut in_value) = (1, false);
    // Dots are a key's or a number's, which only the token after them tells.
    let mut dots = 0;
    for kind in Source::new(text).lex().map(|token| token.kind()) {
        let before = depth;
        match kind {
            Dot => dots += 1,
            Equals => (depth, in_value) = (depth + take(&mut dots), true),
            LeftSquareBracket if !in_value && open.is_empty() => depth = 1,
            RightSquareBracket if !in_value && open.is_empty() => {
                depth = depth.max(2) + take(&mut dots);
                section = depth;
            }
            LeftSquareBracket | LeftCurlyBracket => {
                depth += take(&mut dots) + 1;
                let close =
                    if kind == LeftCurlyBracket { RightCurlyBracket } else { RightSquareBracket };
                open.push((depth, close));
            }
            RightSquareBracket | RightCurlyBracket => drop(open.pop_if(|it| it.1 == kind)),
            Comma => (depth, dots) = (open.last().map_or(section, |it| it.0), 0),
            Newline if open.is_empty() => (depth, dots, in_value) = (section, 0, false),
            _ => continue,
        }
        values += depth.saturating_sub(before);
        limits::check_depth(depth)?;
        limits::check_values(values)?;
    }
    Ok(())
}
