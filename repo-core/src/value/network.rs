//! IP addresses, with the length of their network's prefix.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

#[derive(Clone, Copy)]
pub(crate) struct Network {
    pub(crate) address: IpAddr,
    prefix: u8,
}

impl Network {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (address, prefix) =
            text.split_once('/').map_or((text, None), |(address, prefix)| (address, Some(prefix)));
        let address: IpAddr = address.parse().ok()?;
        let prefix = prefix.map_or(Some(bits(address)), |prefix| prefix.parse().ok())?;
        (prefix <= bits(address)).then_some(Self { address, prefix })
    }

    pub(crate) fn is_host(self) -> bool {
        self.prefix == bits(self.address)
    }

    /// Bytes in PostgreSQL's order: by family, network, length of the prefix, and address.
    pub(crate) fn to_bytes(self) -> Vec<u8> {
        let number = match self.address {
            IpAddr::V4(address) => u128::from(address.to_bits()) << 96,
            IpAddr::V6(address) => address.to_bits(),
        };
        let network = number & !u128::MAX.checked_shr(self.prefix.into()).unwrap_or(0);
        [&[bits(self.address)][..], &network.to_be_bytes(), &[self.prefix], &number.to_be_bytes()]
            .concat()
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (head, number) = bytes.split_last_chunk()?;
        let number = u128::from_be_bytes(*number);
        let address = match head.first()? {
            32 => Ipv4Addr::from_bits((number >> 96) as u32).into(),
            _ => Ipv6Addr::from_bits(number).into(),
        };
        Some(Self { address, prefix: *head.last()? })
    }

    pub(crate) fn print(self) -> String {
        if self.is_host() {
            self.address.to_string()
        } else {
            format!("{}/{}", self.address, self.prefix)
        }
    }

    /// All that a master may print for it. They differ in which zeros they leave out.
    pub(crate) fn spellings(self) -> Vec<String> {
        let mut addresses = vec![self.address.to_string()];
        if let IpAddr::V6(address) = self.address {
            let groups = address.segments().map(|group| format!("{group:x}"));
            addresses.push(groups.join(":"));

            let mut start = 0;
            for run in groups.chunk_by(|a, b| a == b) {
                let end = start + run.len();
                addresses.extend((run[0] == "0").then(|| {
                    format!("{}::{}", groups[..start].join(":"), groups[end..].join(":"))
                }));
                start = end;
            }
            addresses.extend(
                u32::try_from(address.to_bits())
                    .map(|low| format!("::{}", Ipv4Addr::from_bits(low))),
            );
        }

        let mut spellings =
            Vec::from_iter(addresses.iter().map(|address| format!("{address}/{}", self.prefix)));
        spellings.extend(addresses.into_iter().filter(|_| self.is_host()));
        spellings
    }
}

fn bits(address: IpAddr) -> u8 {
    if address.is_ipv4() { 32 } else { 128 }
}
