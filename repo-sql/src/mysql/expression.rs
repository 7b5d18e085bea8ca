//! Whether a virtual column can change while its row does not.
//!
//! MySQL allows only deterministic expressions. MariaDB allows the time, the session and chance too.

use nearcopy_core::Column;

use super::lexer::{Charset, Lexer, Syntax, Token};
use super::native::native;

/// The words before a parenthesis whose result depends on nothing but what is inside it.
const STEADY: &str = "
    and between case char coalesce convert cast decimal datetime else escape greatest if ifnull in interval isnull least
    like mod not nullif or regexp then when xor div binary time date
    abs acos asin atan atan2 bit_count ceiling conv cos cot crc32 degrees exp floor ln log log10 log2 pi pow radians
    round sign sin sqrt tan truncate
    ascii bit_length char_length concat concat_ws elt field find_in_set format from_base64 hex insert lcase left length
    locate lpad ltrim md5 octet_length ord regexp_instr regexp_replace regexp_substr repeat replace reverse right rpad
    rtrim sha sha1 sha2 soundex space strcmp substr substring substring_index to_base64 trim ucase unhex
    date_format dayofmonth dayofweek dayofyear extract from_days from_unixtime hour last_day makedate maketime
    microsecond minute month quarter sec_to_time second str_to_date time_format time_to_sec timediff timestampdiff
    to_days to_seconds unix_timestamp week weekday year yearweek
    inet6_aton inet6_ntoa inet_aton inet_ntoa column_get column_json point";
const STEADY_FAMILIES: [&str; 2] = ["json_", "st_"];

/// `expression` is as MariaDB's catalog spells it, in a table with these `columns`.
pub(super) fn is_steady(expression: &str, columns: &[Column]) -> bool {
    let syntax = Syntax { charset: Charset::Utf8, is_mariadb: true, ..Syntax::default() };
    let tokens = Vec::from_iter(Lexer::new(expression.as_bytes(), syntax));

    (0..tokens.len()).all(|at| match &tokens[at..] {
        [Token::Unreadable | Token::Symbol(b'@'), ..] => false,
        // With no argument, such as `unix_timestamp` tell the time.
        [call @ Token::Word(_), Token::Symbol(b'('), Token::Symbol(b')'), ..] => call.is("pi"),
        [Token::Word(call), Token::Symbol(b'('), ..] => is_steady_call(&call.to_lowercase()),
        // A time of day is given today's date wherever it needs one.
        [Token::Quoted(name), ..] => {
            !columns.iter().any(|column| column.name == *name && native(column).0 == "time")
        }
        _ => true,
    })
}

fn is_steady_call(name: &str) -> bool {
    STEADY.split_whitespace().any(|steady| steady == name)
        || STEADY_FAMILIES.iter().any(|family| name.starts_with(family))
}

#[cfg(test)]
mod tests {
    use nearcopy_core::Type;

    use super::*;

    #[test]
    fn only_what_is_known_is_steady() {
        let mut time = Column::new("at", Type::Other);
        time.native = "time ".into();
        for (expression, expected) in [
            (r"concat('it\'s now()',`rand(`) in ('a','b')", true),
            ("json_unquote(json_extract(`doc`,'$.a'))", true),
            ("unix_timestamp(`born`)", true),
            ("unix_timestamp()", false),
            (r"concat('it\'s ',current_timestamp(6))", false),
            ("cast(`at` as datetime)", false),
            ("`a` + @`b`", false),
        ] {
            assert_eq!(is_steady(expression, &[time.clone()]), expected, "{expression}");
        }
    }
}
