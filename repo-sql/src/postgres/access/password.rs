//! libpq's password file.

use std::path::Path;

/// The password on the first line of `file` that matches a host, port, database and user.
pub(super) fn look_up(file: &Path, wanted: [&str; 4]) -> Option<String> {
    let text = std::fs::read_to_string(file).ok()?;
    #[cfg(unix)]
    if std::os::unix::fs::MetadataExt::mode(&file.metadata().ok()?) & 0o077 != 0 {
        tracing::warn!("{} is ignored, since others than its owner have access", file.display());
        return None;
    }
    find(&text, wanted)
}

fn find(text: &str, wanted: [&str; 4]) -> Option<String> {
    let mut lines = text.lines().filter(|line| !line.starts_with('#')).map(fields);
    let is_match = |fields: &Vec<String>| {
        fields.len() > 4
            && fields.iter().zip(wanted).all(|(field, ours)| field == "*" || field == ours)
    };
    Some(lines.find(is_match)?.swap_remove(4))
}

fn fields(line: &str) -> Vec<String> {
    let mut fields = Vec::new();
    let mut field = String::new();
    let mut letters = line.chars();
    while let Some(letter) = letters.next() {
        match letter {
            ':' => fields.push(std::mem::take(&mut field)),
            '\\' => field.push(letters.next().unwrap_or('\\')),
            _ => field.push(letter),
        }
    }
    fields.push(field);
    fields
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_first_line_that_matches_counts() {
        let text = "#*:*:*:*:no\nh:1:d:other:no\n*:1:*:u:a\\:b\\\\\n*:*:*:*:last\nshort";
        assert_eq!(super::find(text, ["h", "1", "d", "u"]).unwrap(), "a:b\\");
        assert_eq!(super::find(text, ["h", "2", "d", "u"]).unwrap(), "last");
    }
}
