// URL [BOOK]: tours the shop with node-postgres, or prints the title of one book.
const pg = require("pg");

const COPIES = "SELECT copies FROM book WHERE id = $1";
const READS = [
  ["SELECT * FROM book WHERE id = 12"],
  ["SELECT * FROM book WHERE isbn = $1", "978-1017"],
  ["SELECT * FROM sale WHERE receipt = $1", "00000000-0000-0000-0000-00000000004d"],
  ["SELECT * FROM author WHERE id = ANY($1::int[]) ORDER BY id", [9, 4, 400]],
  ["SELECT id FROM book WHERE rating = $1", null],
  ["SELECT id FROM book WHERE in_print = $1 ORDER BY id LIMIT $2 OFFSET $3", false, 3, 2],
  ["SELECT id, price FROM book WHERE shelf = $1 AND price < $2 ORDER BY price, id", 4, 19.9],
  ["SELECT id FROM book WHERE title LIKE $1 ORDER BY id DESC LIMIT 3", "%Rye%"],
  ["SELECT count(*)::int AS sales FROM sale WHERE sold_at < $1", new Date(Date.UTC(2025, 2))],
  ["SELECT quantity, count(*) FROM sale GROUP BY quantity ORDER BY quantity"],
  [
    `SELECT s.sold_at, b.title AS "book.title" FROM sale s
     JOIN book b ON b.id = s.book_id WHERE b.author_id = $1 ORDER BY s.id LIMIT 5`,
    6,
  ],
  // This one is for the master.
  ["SELECT md5(title) FROM book WHERE id = $1", 3],
];

async function show(db, text, values, name) {
  const { command, rowCount, fields, rows } = await db.query({ text, values, name });
  // A table's identifier is not the same in two databases.
  const columns = fields.map((field) => ({ ...field, tableID: field.tableID > 0 }));
  console.log(text, JSON.stringify({ command, rowCount, columns, rows }));
}

async function tour(pool) {
  for (const [text, ...values] of READS) {
    await show(pool, text, values);
  }
  for (const book of [20, 21, 22, 23, 24]) {
    await show(pool, COPIES, [book], "copies");
  }
  await show(pool, COPIES, ["seven"]).catch((error) => console.log(error.code, error.message));

  const seller = await pool.connect();
  await seller.query("BEGIN");
  await show(seller, COPIES, [4]);
  await show(seller, "UPDATE book SET copies = copies - 1 WHERE id = $1 RETURNING copies", [4]);
  await show(seller, COPIES, [4]);
  await show(pool, COPIES, [4]);
  await seller.query("COMMIT");
  await show(pool, COPIES, [4]);
  seller.release();
}

async function main(connectionString, book) {
  const pool = new pg.Pool({ connectionString });
  if (book === undefined) {
    await tour(pool);
  } else {
    const { rows } = await pool.query("SELECT title FROM book WHERE id = $1", [book]);
    console.log(rows[0].title);
  }
  await pool.end();
}

main(...process.argv.slice(2));
