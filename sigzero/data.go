package sigzero

// SignData returns the signature field of a SIG or RRSIG record, for the bytes that it covers
// (RFC 4034, 3.1.8.1). To sign a message, use a [Signer].
func (k *PrivateKey) SignData(data []byte) ([]byte, error) {
	return suites[k.public.Algorithm()].sign(k.signer, data)
}

// VerifyData reports whether signature is what [PrivateKey.SignData] gives for data. It does not
// check that the key is usable, or that its algorithm is strong enough.
func (k *PublicKey) VerifyData(data, signature []byte) bool {
	return suites[k.Algorithm()].verify(k.key, data, signature)
}
