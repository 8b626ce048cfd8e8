import type { Backend } from '../coherence/backend.js';
import type { BackendDependencies } from '../entry/dependencies.js';
import { isWildcard } from '../keys/invalidation-groups.js';
import { isWatch, lapseOf } from '../keys/source-groups.js';

interface Part {
  backend: Backend;
  /** Nothing in this part had changed up to this sequence number. */
  sequence: number;
  groups: string[];
  keys: string[];
  hasWildcard: boolean;
}

/** Tells, without asking the store, that no dependency of an entry has changed. When in doubt it says that one has. */
export class DependencyWatch {
  private parts: readonly Part[] = [];

  /** `until` is when the store must be asked again in any case. */
  constructor(public until = Infinity) {}

  add(backend: Backend, sequence: number, { tokens, entries }: BackendDependencies): this {
    const groups = Object.keys(tokens).map((group) => (isWatch(group) ? lapseOf(group) : group));
    const part = { backend, sequence, groups, keys: Object.keys(entries), hasWildcard: groups.some(isWildcard) };
    // Each recorded call holds a watch, and `push` would reserve room for sixteen more parts.
    this.parts = this.parts.concat(part);
    return this;
  }

  /** For a caller who knows that nothing here has changed up to these sequence numbers. */
  skipTo(sequences: ReadonlyMap<Backend, number>): void {
    for (const part of this.parts) part.sequence = Math.max(part.sequence, sequences.get(part.backend) ?? 0);
  }

  isQuiet(): boolean {
    for (const part of this.parts) {
      const { backend, sequence } = part;
      const { history } = backend;
      if (!backend.trusted) return false;
      if (history.sequence === sequence) continue;
      if (history.groupsChangedAfter(sequence, part.groups)) return false;
      if (part.hasWildcard && history.anyGroupChangedAfter(sequence)) return false;
      if (part.keys.some((key) => history.changedAfter(sequence, key, []))) return false;
      part.sequence = history.sequence;
    }
    return true;
  }
}
