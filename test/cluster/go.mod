module github.com/sig0proxy/sig0proxy/test/cluster

go 1.26.0
