//! Splits a macro line into words and resolves escapes, as roff(7) describes.

/// Stands for `\&` until a word is printed. It keeps the word from being read as a macro or a delimiter.
pub const ZERO_WIDTH: char = '\u{200b}';

pub fn split(line: &str) -> Result<Vec<String>, String> {
    let mut words = Vec::new();
    let mut characters = line.chars().peekable();
    loop {
        while characters.next_if_eq(&' ').is_some() {}
        let is_quoted = characters.next_if_eq(&'"').is_some();
        let mut word = String::new();
        while let Some(character) = characters.next() {
            match character {
                '\\' => word.extend([character].into_iter().chain(characters.next())),
                '"' if is_quoted && characters.next_if_eq(&'"').is_none() => break,
                ' ' if !is_quoted => break,
                _ => word.push(character),
            }
        }
        match (is_quoted, word.is_empty()) {
            (true, _) => words.push(format!("{ZERO_WIDTH}{}", unescape(&word)?)),
            (false, false) => words.push(unescape(&word)?),
            (false, true) => return Ok(words),
        }
    }
}

pub fn unescape(mut source: &str) -> Result<String, String> {
    let mut text = String::new();
    while let Some((before, escape)) = source.split_once('\\') {
        let name_and_rest = match escape.split_at_checked(1) {
            Some(("(", rest)) => rest.split_at_checked(2),
            Some(("[", rest)) => rest.split_once(']'),
            other => other,
        };
        let (name, rest) = name_and_rest.ok_or("unfinished escape")?;
        text.push_str(before);
        text.push(character(name).ok_or_else(|| format!("unsupported escape {name}"))?);
        source = rest;
    }
    Ok(text + source)
}

fn character(name: &str) -> Option<char> {
    Some(match name {
        "&" => ZERO_WIDTH,
        " " | "~" => '\u{a0}',
        "e" | "rs" => '\\',
        "-" => '-',
        "aq" => '\'',
        "ba" => '|',
        "dq" => '"',
        "em" => '—',
        "en" => '–',
        "ga" => '`',
        "ha" => '^',
        "lq" => '“',
        "mu" => '×',
        "rq" => '”',
        "ti" => '~',
        "<=" => '≤',
        ">=" => '≥',
        "->" => '→',
        _ => char::from_u32(u32::from_str_radix(name.strip_prefix('u')?, 16).ok()?)?,
    })
}
