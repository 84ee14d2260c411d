package check

// holder reports whether the SSH agent or TPM made a test signature when the files were loaded.
// If it did not, the check stops: every test that signs would blame the upstream.
func (c *checker) holder() bool {
	const subject = "host key's holder"
	queue := c.files.Holder()
	switch {
	case queue == nil:
	case queue.Down() != nil:
		c.fail(subject, queue.Down().Error(), "mend that, and run the check again; until then the proxy answers SERVFAIL to all that needs the host key")
		return false
	default:
		c.ok(subject, queue.Key().Holder()+" signs with it")
	}
	return true
}
