//! An empty HFS+ volume, laid out as in Apple's Technical Note TN1150. Debian's main archive has
//! no program that makes a writable one.

use super::Image;

const BLOCK: u32 = 4096;
const BLOCKS: u32 = 4096;
/// First block and length of the special files. A B-tree node is one block.
const BITMAP: (u32, u32) = (1, 1);
const EXTENTS: (u32, u32) = (2, 7);
const CATALOG: (u32, u32) = (9, 15);
const FIRST_FREE: u32 = 24;

pub fn empty(label: &str) -> Image {
    let size = u64::from(BLOCK * BLOCKS);
    let image = Image::blank(size >> 20);
    let at = |block: u32| u64::from(block * BLOCK);
    image.write_at(1024, &volume_header());
    image.write_at(size - 1024, &volume_header());
    image.write_at(at(BITMAP.0), &[0xff; FIRST_FREE as usize / 8]);
    image.write_at(at(BITMAP.0) + u64::from(BLOCKS / 8 - 1), &[1]);
    image.write_at(at(EXTENTS.0), &header_node(EXTENTS.1, 0, 10, 2));
    image.write_at(at(CATALOG.0), &header_node(CATALOG.1, 1, 516, 6));
    image.write_at(at(CATALOG.0 + 1), &root_directory(label));
    image
}

/// `size` zeros with big-endian 32-bit fields at the given offsets.
fn record(size: usize, fields: &[(usize, u32)]) -> Vec<u8> {
    let mut bytes = vec![0; size];
    for (offset, value) in fields {
        bytes[*offset..offset + 4].copy_from_slice(&value.to_be_bytes());
    }
    bytes
}

fn volume_header() -> Vec<u8> {
    let (signature, cleanly_unmounted, first_user_id) = (0x482b_0004, 1 << 8, 16);
    let mut fields = vec![(0, signature), (4, cleanly_unmounted), (40, BLOCK), (44, BLOCKS)];
    fields.extend([(48, BLOCKS - FIRST_FREE - 1), (56, BLOCK), (60, BLOCK), (64, first_user_id)]);
    for (fork, (start, length)) in [(112, BITMAP), (192, EXTENTS), (272, CATALOG)] {
        fields.extend([(fork + 4, length * BLOCK), (fork + 8, BLOCK), (fork + 12, length)]);
        fields.extend([(fork + 16, start), (fork + 20, length)]);
    }
    record(512, &fields)
}

/// The first node of a tree with no leaf or one, which then holds two records.
fn header_node(nodes: u32, leaves: u32, max_key: u32, attributes: u32) -> Vec<u8> {
    let mut fields = vec![(0, leaves << 16), (2, leaves), (6, 2 * leaves), (10, leaves)];
    fields.extend([(14, leaves), (18, BLOCK << 16 | max_key), (22, nodes)]);
    fields.extend([(26, nodes - 1 - leaves), (32, BLOCK), (38, attributes)]);
    let used_nodes = record(BLOCK as usize - 256, &[(0, 1 << 31 | leaves << 30)]);
    node([1, 0], &[record(106, &fields), vec![0; 128], used_nodes])
}

/// The leaf with the root folder (id 2, parent 1), whose name is the label, and its thread.
fn root_directory(label: &str) -> Vec<u8> {
    let key = |parent: u32, name: &str| {
        let units: Vec<u16> = name.encode_utf16().collect();
        let mut bytes = parent.to_be_bytes().to_vec();
        bytes.extend([units.len() as u16].iter().chain(&units).flat_map(|u| u.to_be_bytes()));
        bytes
    };
    let keyed = |key: Vec<u8>, data: Vec<u8>| [vec![0, key.len() as u8], key, data].concat();
    let folder = keyed(key(1, label), record(88, &[(0, 1 << 16), (8, 2)]));
    let thread = keyed(key(2, ""), [vec![0, 3, 0, 0], key(1, label)].concat());
    node([0xff, 1], &[folder, thread])
}

fn node(kind_and_height: [u8; 2], records: &[Vec<u8>]) -> Vec<u8> {
    let mut bytes = [&[0; 8][..], &kind_and_height, &[0, records.len() as u8, 0, 0]].concat();
    let mut offsets = vec![bytes.len() as u16];
    for record in records {
        bytes.extend(record);
        offsets.push(bytes.len() as u16);
    }
    bytes.resize(BLOCK as usize - 2 * offsets.len(), 0);
    bytes.extend(offsets.iter().rev().flat_map(|offset| offset.to_be_bytes()));
    bytes
}
