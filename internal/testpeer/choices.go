package testpeer

import "math/rand/v2"

// Choices turns a fuzzer's bytes into a sequence of decisions.
type Choices []byte

// Next uses up a byte for a number below n. Once there are none left, it returns 0.
func (c *Choices) Next(n int) int {
	if len(*c) == 0 {
		return 0
	}
	b := (*c)[0]
	*c = (*c)[1:]
	return int(b) % n
}

// SomeChoices returns n bytes for a seed, the same ones each time.
func SomeChoices(seed byte, n int) []byte {
	b := make([]byte, n)
	Must(rand.NewChaCha8([32]byte{seed}).Read(b))
	return b
}
