package check

// holder reports whether the SSH agent or TPM made a test signature when the files were loaded.
// If it did not, the check stops: every test that signs would blame the upstream.
func (c *checker) holder() bool {
	const subject = "host key's holder"
	queue := c.files.Holder()
	switch {
	case queue == nil:
	case queue.Down() != nil:
		c.fail(subject, queue.Down().Error(), "correct that, and run the check again; until then, requests that need the host key get SERVFAIL")
		return false
	default:
		c.ok(subject, queue.Key().Holder()+" signs with it")
	}
	return true
}
