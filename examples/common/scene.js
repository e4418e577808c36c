/** A call's status, with the code of a denial: `succeeded`, or `denied (not_authorized)`. */
export const outcomeOf = ({ status, error }) => (status === 'denied' ? `denied (${error.code})` : status);

/** Prints what happened, and stops the example if that is not what should have. */
export function scene(title, outcome, expected, detail) {
  console.log(`${title}: ${outcome}${detail ? `\n    ${detail}` : ''}`);
  if (outcome !== expected) throw new Error(`That should have been: ${expected}`);
}
