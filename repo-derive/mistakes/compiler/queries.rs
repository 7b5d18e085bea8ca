// Each line of `find` has one mistake.
extern crate nearcopy_core as nearcopy;

use nearcopy::Storage;
use nearcopy_derive::Storable;

#[derive(Storable)]
struct Product {
    #[nearcopy(key)]
    id: i64,
    price: i32,
}

#[derive(Storable)]
#[nearcopy(key(shop, product_id))]
struct Stock {
    shop: String,
    product_id: i64,
}

fn find(products: &Storage<Product>, stocks: &Storage<Stock>) {
    let _ = products.at(("a", true));
    let _ = stocks.at("Oslo");
    let _ = products.filter(Product::PRICE.lt("ten"));
    let _ = products.filter(Stock::SHOP.eq("Oslo"));
    let _ = products.all().sort_by(Stock::SHOP);
}

fn main() {
    let _ = find;
}
