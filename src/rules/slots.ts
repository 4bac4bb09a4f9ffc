/** A bit set of small non-negative integers. */
export type Slots = Int32Array;

/** The set of all numbers below `size`. */
export function allSlots(size: number): Slots {
  const slots = new Int32Array(Math.ceil(size / 32)).fill(-1);
  if (size % 32 !== 0) slots[slots.length - 1] = ~(-1 << (size % 32));
  return slots;
}

export function addSlot(slots: Slots, slot: number): void {
  slots[slot >> 5] = (slots[slot >> 5] ?? 0) | (1 << slot);
}

export function removeSlot(slots: Slots, slot: number): void {
  slots[slot >> 5] = (slots[slot >> 5] ?? 0) & ~(1 << slot);
}

export function hasSlot(slots: Slots, slot: number): boolean {
  return ((slots[slot >> 5] ?? 0) & (1 << slot)) !== 0;
}

export function addSlots(slots: Slots, more: Slots): void {
  for (let at = 0; at < slots.length; at++) slots[at] = (slots[at] ?? 0) | (more[at] ?? 0);
}

/** The intersection of several bit sets. Only the non-zero words are kept. */
export class Intersection {
  readonly #all: Slots;
  readonly #words: Int32Array;
  /** The index of each of `words` in a full bit set. */
  readonly #places: Int32Array;
  #count = 0;

  constructor(size: number) {
    this.#all = allSlots(size);
    this.#words = this.#all.slice();
    this.#places = this.#all.slice();
  }

  get isEmpty(): boolean {
    return this.#count === 0;
  }

  /** So few are left that visiting each is quicker than filling a set. */
  get areFew(): boolean {
    return this.#count * 16 < this.#all.length;
  }

  startWith(slots: Slots = this.#all): void {
    let count = 0;
    for (let place = 0; place < slots.length; place++) {
      const word = slots[place] ?? 0;
      if (word === 0) continue;
      this.#words[count] = word;
      this.#places[count++] = place;
    }
    this.#count = count;
  }

  keepOnly(slots: Slots): void {
    const words = this.#words;
    const places = this.#places;
    let count = 0;
    for (let at = 0, end = this.#count; at < end; at++) {
      const place = places[at] ?? 0;
      const word = (words[at] ?? 0) & (slots[place] ?? 0);
      words[count] = word;
      places[count] = place;
      // Adds 1 if the word is not zero, without a branch. An `if` here is mispredicted so often that it doubles
      // the cost.
      count += (word | -word) >>> 31;
    }
    this.#count = count;
  }

  /** Calls `visit` with each slot in ascending order, until it returns true. */
  some(visit: (slot: number) => boolean): void {
    for (let at = 0; at < this.#count; at++) {
      const base = (this.#places[at] ?? 0) * 32;
      for (let word = this.#words[at] ?? 0; word !== 0; word &= word - 1) {
        if (visit(base + 31 - Math.clz32(word & -word))) return;
      }
    }
  }
}
