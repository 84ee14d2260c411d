package config

// Proofs are the settings for DNSSEC, ZONEMD and Simple Secure DNS, which prove data and not hops.
type Proofs struct {
	DNSSEC               string `env:"DNSSEC" envDefault:"off" oneOf:"off,validate" help:"whether to validate answers with DNSSEC"`
	InsecureZones        Names  `env:"DNSSEC_INSECURE_ZONES" help:"zones that are not validated, such as cluster.local"`
	TransferDigest       string `env:"TRANSFER_DIGEST" envDefault:"off" oneOf:"off,verify,require" help:"verify checks the ZONEMD of a transferred zone; require also refuses a zone that has none"`
	TransferDigestMemory Size   `env:"TRANSFER_DIGEST_MEMORY" envDefault:"64MiB" zero:"refuse" help:"memory for the zones whose digests are being checked"`
	SimpleProofs         Paths  `env:"SIMPLE_PROOFS" ifEmpty:"serve no proofs" help:"files of Simple Secure DNS proofs, to serve with their zones"`
	SimpleAnchors        string `env:"SIMPLE_ANCHORS" help:"file of Simple Secure DNS anchors; an answer under an anchor must have a proof"`
	OwnerSigned          Names  `env:"OWNER_SIGNED" ifEmpty:"allow records that nobody has signed" help:"domains whose records must be signed by their owners"`

	// AnchorDir is where key rolls are noted, if anywhere. Unlike StateDir, it stays set
	// when there is a REPLAY_STORE.
	AnchorDir string
}

// ValidatesAnswers reports whether ordinary queries are validated.
func (p Proofs) ValidatesAnswers() bool { return p.DNSSEC == "validate" }

// ChecksDigests reports whether transfers must match their ZONEMD.
func (p Proofs) ChecksDigests() bool {
	return p.TransferDigest == "verify" || p.TransferDigest == "require"
}

// Validates reports whether anything but a KEY lookup needs the anchors. Digests use them
// only if TRUST_ANCHORS is set, since a gateway often has no resolver that reaches the root.
func (s *Settings) Validates() bool {
	return s.ValidatesAnswers() || s.ChecksDigests() && s.TrustAnchors != ""
}
