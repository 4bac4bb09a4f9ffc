import type { JSX } from "preact";
import type { CauseForecast } from "../../../dead-letters/forecast.js";
import { ErrorLine } from "../parts/error-line.js";
import { Icon } from "../parts/icon.js";
import { count, number } from "../words.js";

const CAUSES_LISTED = 6;
const FAILURES_LISTED = 2;

/** What passed and what did not, by the dead letters' cause, with the new error wherever that differs. */
export function Forecast(props: {
  causes: readonly CauseForecast[];
  pass: string;
  fail: string;
}): JSX.Element {
  const { causes, pass, fail } = props;
  const list = (some: readonly CauseForecast[]): JSX.Element => (
    <ul class="breakdown">
      {some.map(({ reason, error, wouldPass, wouldFail, failures }) => (
        <li>
          <div>
            <p title={error}>
              <ErrorLine of={{ reason, error }} isCause />
            </p>
            {failures
              .filter((failure) => failure.error !== error)
              .slice(0, FAILURES_LISTED)
              .map((failure) => (
                <p class="now" title={failure.error}>
                  <Icon name="right" /> {count(failure.count, "dead letter")} now: <ErrorLine of={failure} />
                </p>
              ))}
          </div>
          {wouldPass > 0 && (
            <span class="tag good">
              {number(wouldPass)} {pass}
            </span>
          )}
          {wouldFail > 0 && (
            <span class="tag bad">
              {number(wouldFail)} {fail}
            </span>
          )}
        </li>
      ))}
    </ul>
  );
  const rest = causes.slice(CAUSES_LISTED);
  return (
    <div>
      {list(causes.slice(0, CAUSES_LISTED))}
      {rest.length > 0 && (
        <details>
          <summary>{count(rest.length, "more cause")}</summary>
          {list(rest)}
        </details>
      )}
    </div>
  );
}
