package check

// holder reports on the signature that loading the files has asked for. It returns false
// if that failed, since every test that signs would then blame the wrong party.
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
