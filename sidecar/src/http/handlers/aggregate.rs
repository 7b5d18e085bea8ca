//! Aggregates.

use futures::{StreamExt, TryStreamExt, stream};
use nearcopy_core::{Aggregate, Error, Integers, Query, Result, Rows};

use crate::http::call::Call;
use crate::http::fields::Fields;
use crate::http::json::{Members, rows};
use crate::http::reply::{self, JSON, Response, ResponseExt};
use crate::http::streaming::{claim_stream, from_snapshot};
use crate::http::style::Style;
use crate::service::Aged;

/// A longer answer is sent while it is made.
const BUFFERED_BYTES: usize = 1 << 20;

pub(in crate::http) async fn aggregate(call: &mut Call<'_>) -> Result<Response> {
    let mut fields = call.fields().await?;
    let style = Style::take(&mut fields)?;
    let aggregate = take_aggregate(call.subject()?, &mut fields)?;
    fields.finish()?;
    if style.etags {
        return Err(Error::invalid("the rows of an aggregate have no ETags"));
    }

    let Aged { value: groups, age } =
        call.context.service.reads.aggregate(&call.rights, &aggregate, style.freshness).await?;
    Ok(answer(call, groups, style.integers).await?.aged(age))
}

fn take_aggregate(table: String, fields: &mut Fields) -> Result<Aggregate> {
    let mut query = Query::new(table);
    if let Some(filter) = fields.filter()? {
        query = query.and(filter);
    }

    let mut aggregate = Aggregate::new(query)
        .group_by(fields.names("group")?.unwrap_or_default())
        .order_by(fields.names("order")?.unwrap_or_default())
        .offset(fields.count("offset")?.unwrap_or(0));
    if let Some(limit) = fields.count("limit")? {
        aggregate = aggregate.limit(limit);
    }
    for (name, function) in
        fields.take::<Members>("values")?.into_iter().flat_map(|values| values.0)
    {
        let expected = |_| {
            Error::invalid(format!(
                r#"value {name}: give a function such as "count" or "sum(price)""#
            ))
        };
        let function: String = serde_json::from_str(function.get()).map_err(expected)?;
        aggregate = aggregate.value(name, function);
    }
    Ok(aggregate)
}

/// All rows have been read once there is a first group, so an error in them still gets its status.
async fn answer(call: &Call<'_>, mut groups: Rows, integers: Integers) -> Result<Response> {
    let mut json = String::from("{\"rows\":[");
    let mut separator = "";
    while json.len() < BUFFERED_BYTES {
        let Some(group) = groups.try_next().await? else { return Ok(reply::json(json + "]}")) };
        call.meter.add(2 * group.weight())?;
        json += separator;
        group.write_json(integers, &mut json);
        separator = ",";
    }

    let rest = groups.map_ok(move |group| format!(",{}", rows::row(&group, integers)));
    let parts = stream::iter([Ok(json)]).chain(rest).chain(stream::iter([Ok("]}".into())]));
    Ok(reply::stream(JSON, from_snapshot(call, claim_stream(call, true)?, parts.boxed())))
}
