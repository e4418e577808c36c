/** Why an authorization server was of no use. The message is for operators, and quotes nothing that was sent. */
export class OAuthProblem extends Error {
  /** How long the other side asked to be left alone. */
  retryAfterMs?: number;
  override name = 'OAuthProblem';
  constructor(
    /** `away` may mend itself, `revoked` takes a new sign-in, and `setup` takes an operator. `refused` may be either the first or the last. */
    readonly kind: 'away' | 'revoked' | 'setup' | 'refused',
    message: string,
  ) {
    super(message);
  }
}
