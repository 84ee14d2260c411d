package holder

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"strconv"
	"testing"

	"golang.org/x/crypto/ssh"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// One RSA signature in 256 begins with a zero byte, which gpg-agent leaves out.
func TestAnRSASignatureThatBeginsWithZero(t *testing.T) {
	t.Parallel()
	private := testpeer.Must(rsa.GenerateKey(rand.Reader, 2048))
	var message []byte
	for i := 0; ; i++ {
		message = []byte(strconv.Itoa(i))
		if testpeer.Must(crypto.SignMessage(private, rand.Reader, message, crypto.SHA256))[0] == 0 {
			break
		}
	}
	agent := testpeer.GPGAgent(t)
	agent.Add(t, private, "")
	key := &Key{
		record: testpeer.Must(sigzero.NewPublicKey(name, sigzero.FlagsHost, sigzero.RSASHA256, private.Public())),
		device: agentKey{agentSocket(agent.Socket), testpeer.Must(ssh.NewPublicKey(private.Public()))},
	}
	_, err := key.SignMessage(rand.Reader, message, crypto.SHA256)
	testpeer.NoError(t, err)
}
