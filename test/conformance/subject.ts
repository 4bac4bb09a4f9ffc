/** What a transport supplies to the conformance suite. Tests run side by side, so places share nothing. */
export interface Subject {
  /** The shortest `lease` that the broker allows and that holds on a loaded machine, in milliseconds. */
  readonly lease: number;

  /**
   * A queue that nobody has used; on Kafka, one with four partitions or more, for workers to share.
   * Tests also use the queues named `${queue}-SUFFIX` at the same URL.
   */
  fresh(cleanUp: CleanUp): Promise<Place>;

  /** The same, and `start` takes the broker away, from this place alone. */
  withOutage(cleanUp: CleanUp): Promise<Place & Fault>;

  /** The same, and `start` makes writes of dead letters fail. It is called while a worker is running. */
  withRefusedLetters(cleanUp: CleanUp): Promise<Place & Fault>;

  /** Overwrites what is stored for the dead letter `id`, as a dashboard or a slip of the hand might. */
  damageLetter?(place: Place, id: string, text: string): Promise<void> | void;

  /** A URL that holds `password`, and at which the test's broker refuses the client or is not there. */
  urlWithPassword?(password: string, cleanUp: CleanUp): Promise<string>;

  /** For each thing that this transport cannot show, the reason. It is printed with the skipped test. */
  readonly skips?: Partial<Record<Skippable, string>>;
}

export type Skippable =
  /** `send` takes a `delay`. */
  | "delay"
  /** `urlWithPassword` is there. */
  | "password"
  /** Two replays at once move each letter only once. */
  | "exclusive replay"
  /** Workers that join and leave in good order repeat nothing. */
  | "no repeats"
  /** Parked deliveries do not count against `Receiver.share`. */
  | "parking"
  /** A consumer has at most twice `Receiver.share` unsettled. */
  | "share"
  /** `Transport.state` is there. */
  | "state"
  /** The transport itself drops a repeated `OutgoingRecord.unique`. */
  | "unique records"
  /** `Transport.inspector` is there. */
  | "inspector"
  /** The inspector tells active, retrying and delayed messages from waiting ones. */
  | "message states";

export interface Place {
  /** Child processes use it too. On Kafka it names a group of its own. */
  readonly url: string;
  readonly queue: string;
}

export interface Fault {
  start(): Promise<void> | void;
  end(): Promise<void> | void;
}

/** Registers what must be undone when the test ends. The last to be registered runs first. */
export type CleanUp = (undo: () => Promise<void> | void) => void;
