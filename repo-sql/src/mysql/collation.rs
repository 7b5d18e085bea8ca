//! Learning from the server which letters a collation takes for equal.

use std::collections::{HashMap, HashSet};

use nearcopy_core::{Case, Collation, Result};
use parking_lot::Mutex;

use super::dialect::quote;
use crate::connection::Lease;

/// What is still not followed, for a table's description.
pub(super) const DIFFERENCES: &str = "equality follows the master letter by letter for Latin, Greek and Cyrillic; \
    in other scripts and symbols only letter case is ignored, and pairs of letters that count as one are not; \
    updates and deletes go by the master's own equality";

/// The letters whose weights are asked for, as SQL on a number `n`.
const SAMPLE: &str = "n BETWEEN 0 AND 1327 OR n BETWEEN 7680 AND 8191";

/// The collations that were learned so far, by name.
#[derive(Default)]
pub(super) struct Collations(Mutex<HashMap<String, Collation>>);

impl Collations {
    pub(super) async fn get(
        &self,
        lease: &mut Lease,
        charset: &str,
        name: &str,
    ) -> Result<Collation> {
        if let Some(known) = self.0.lock().get(name) {
            return Ok(known.clone());
        }
        let text = |value: &str| {
            format!("CONVERT({value} USING {}) COLLATE {}", quote(charset), quote(name))
        };
        let equal = |a, b| format!("{} = {}", text(a), text(b));
        let rules = [
            equal("'a'", "'A'"),
            equal("'e'", "_utf8mb4 X'c3a9'"),
            equal("'a'", "'a '"),
            equal("_utf8mb4 X'f09f918d'", "_utf8mb4 X'f09f918e'"),
        ];
        let rules = lease.one(format!("SELECT {}", rules.join(", "))).await?;
        let mut collation = Collation::new(
            if rules.flag(0) { Case::Ignore } else { Case::Sensitive },
            rules.flag(1),
            rules.flag(2),
        );
        // In a character set that lacks them, the two emoji both became question marks.
        collation.astral_alike =
            rules.flag(3) && matches!(charset, "utf8mb4" | "utf16" | "utf16le" | "utf32");
        if rules.flag(0) {
            let digits = (0..32)
                .map(|digit| format!("SELECT {digit} AS d"))
                .collect::<Vec<_>>()
                .join(" UNION ALL ");
            let numbers = format!(
                "SELECT a.d * 1024 + b.d * 32 + c.d AS n FROM ({digits}) a, ({digits}) b, ({digits}) c WHERE a.d < 8"
            );
            let weights = format!(
                "SELECT n, HEX(WEIGHT_STRING({})) FROM ({numbers}) AS letters WHERE {SAMPLE} ORDER BY n",
                text("CHAR(n USING utf32)")
            );
            let weights = lease.query(weights).await?;
            let weights: Vec<_> = weights
                .iter()
                .filter_map(|cells| Some((char::from_u32(cells.number(0)?)?, cells.text(1))))
                .collect();
            collation.exceptions = Some(exceptions(&collation, &weights).into());
        }
        self.0.lock().insert(name.to_owned(), collation.clone());
        Ok(collation)
    }
}

/// Gives each weight a text of its own, and lists the letters that `rules` would fold to another.
fn exceptions(rules: &Collation, weights: &[(char, String)]) -> Vec<(char, String)> {
    // A letter that the character set lacks becomes a question mark.
    let lacking = weights.iter().find(|(letter, _)| *letter == '?').map(|(_, weight)| weight);
    let mut weights: Vec<_> = weights
        .iter()
        .filter(|(letter, weight)| *letter == '?' || Some(weight) != lacking)
        .collect();
    weights.sort_by_key(|(letter, weight)| (weight.len(), *letter));
    let (mut texts, mut taken, mut found) =
        (HashMap::from([("", String::new())]), HashSet::new(), Vec::new());
    for (letter, weight) in weights {
        let plain = rules.fold_letter(*letter);
        // A letter such as ß may weigh as much as two shorter ones.
        let mut splits = (2..weight.len()).step_by(2).map(|at| weight.split_at(at));
        let known = texts.get(weight.as_str()).cloned().or_else(|| {
            splits.find_map(|(a, b)| Some(format!("{}{}", texts.get(a)?, texts.get(b)?)))
        });
        let text = known.unwrap_or_else(|| {
            let private = char::from_u32(0xF_0000 + u32::from(*letter));
            let mut candidates =
                [plain].into_iter().chain(letter.to_lowercase().take(1)).chain(private);
            candidates.find(|candidate| taken.insert(*candidate)).into_iter().collect()
        });
        found.extend((text != plain.to_string()).then(|| (*letter, text.clone())));
        texts.insert(weight, text);
    }
    found.sort();
    found
}
