package rdata

import "github.com/miekg/dns"

// A format is the fields of a type's data, in order.
type format []field

// The types that miekg/dns has no name for.
const (
	typeWKS     = 11
	typeNSAP    = 22
	typeA6      = 38
	typeSINK    = 40
	typeDSYNC   = 66
	typeHHIT    = 67
	typeBRID    = 68
	typeDOA     = 259
	typeWALLET  = 262
	typeKEYDATA = 65533 // BIND's own, and never in a zone that it serves.
)

var moreNames = map[uint16]string{
	typeWKS: "WKS", typeNSAP: "NSAP", typeA6: "A6", typeSINK: "SINK", typeDSYNC: "DSYNC",
	typeHHIT: "HHIT", typeBRID: "BRID", typeDOA: "DOA", typeWALLET: "WALLET", typeKEYDATA: "KEYDATA",
}

var (
	u8, u16, u32 = octets(1), octets(2), octets(4)
	ipv4, ipv6   = octets(4), octets(16)

	// The lengths that go with a number for a hash algorithm.
	dsDigests    = map[byte]int{dns.SHA1: 20, dns.SHA256: 32, dns.SHA384: 48}
	sshfpDigests = map[byte]int{1: 20, 2: 32}
	zoneDigests  = map[byte]int{dns.ZoneMDHashAlgSHA384: 48, dns.ZoneMDHashAlgSHA512: 64}

	delegationSigner = format{u16, u8, digest(dsDigests, 1)}
	association      = format{u8, u8, u8, blob}
	serviceBinding   = format{u16, plainName, serviceParameters}
)

// formats has the types that are the same in every class.
var formats = map[uint16]format{
	dns.TypeNS:         {name},
	dns.TypeMD:         {name},
	dns.TypeMF:         {name},
	dns.TypeCNAME:      {name},
	dns.TypeSOA:        {name, name, u32, u32, u32, u32, u32},
	dns.TypeMB:         {name},
	dns.TypeMG:         {name},
	dns.TypeMR:         {name},
	dns.TypeNULL:       {anything},
	dns.TypePTR:        {name},
	dns.TypeHINFO:      {text, text},
	dns.TypeMINFO:      {name, name},
	dns.TypeMX:         {u16, name},
	dns.TypeTXT:        {texts},
	dns.TypeRP:         {name, name},
	dns.TypeAFSDB:      {u16, name},
	dns.TypeX25:        {psdnAddress},
	dns.TypeISDN:       {text, optional(text)},
	dns.TypeRT:         {u16, name},
	dns.TypeSIG:        {coveredType, u8, u8, u32, u32, u32, u16, name, blob},
	dns.TypeKEY:        {key},
	dns.TypeGPOS:       {text, text, text},
	dns.TypeLOC:        {location},
	dns.TypeNXT:        {name, oldTypeBitmap},
	dns.TypeNAPTR:      {u16, u16, text, text, substitution, name},
	dns.TypeCERT:       {u16, u16, u8, blob},
	dns.TypeDNAME:      {name},
	typeSINK:           {u8, u8, u8, anything},
	dns.TypeDS:         delegationSigner,
	dns.TypeSSHFP:      {u8, digest(sshfpDigests, 0)},
	dns.TypeIPSECKEY:   {u8, ipsecGateway, blob},
	dns.TypeRRSIG:      {coveredType, u8, labelsToSigner, blob},
	dns.TypeNSEC:       {plainName, nonEmpty(typeBitmaps)},
	dns.TypeDNSKEY:     {u16, keyMaterial},
	dns.TypeNSEC3:      {hashedName, typeBitmaps},
	dns.TypeNSEC3PARAM: {u8, u8, u16, text},
	dns.TypeTLSA:       association,
	dns.TypeSMIMEA:     association,
	dns.TypeHIP:        {hostIdentity, repeated(plainName)},
	dns.TypeNINFO:      {texts},
	dns.TypeRKEY:       {noFlags, keyMaterial},
	dns.TypeTALINK:     {plainName, plainName},
	dns.TypeCDS:        delegationSigner,
	dns.TypeCDNSKEY:    {u16, keyMaterial},
	dns.TypeOPENPGPKEY: {blob},
	dns.TypeCSYNC:      {u32, u16, typeBitmaps},
	dns.TypeZONEMD:     {u32, u8, digest(zoneDigests, 12)},
	typeDSYNC:          {u16, u8, u16, plainName},
	typeHHIT:           {blob},
	typeBRID:           {blob},
	dns.TypeSPF:        {texts},
	dns.TypeUINFO:      {anything},
	dns.TypeUID:        {anything},
	dns.TypeGID:        {anything},
	dns.TypeUNSPEC:     {anything},
	dns.TypeNID:        {u16, octets(8)},
	dns.TypeL32:        {u16, octets(4)},
	dns.TypeL64:        {u16, octets(8)},
	dns.TypeLP:         {u16, plainName},
	dns.TypeEUI48:      {octets(6)},
	dns.TypeEUI64:      {octets(8)},
	dns.TypeURI:        {u16, u16, anything},
	dns.TypeCAA:        {u8, propertyTag, anything},
	dns.TypeAVC:        {texts},
	typeDOA:            {u32, u32, u8, text, anything},
	dns.TypeAMTRELAY:   {u8, relay},
	dns.TypeRESINFO:    {texts},
	typeWALLET:         {texts},
	dns.TypeTA:         delegationSigner,
	dns.TypeDLV:        delegationSigner,
}

// formatsByClass has the others.
var formatsByClass = map[uint16]map[uint16]format{
	dns.ClassCHAOS:  {dns.TypeA: {name, u16}},
	dns.ClassHESIOD: {dns.TypeA: {ipv4}},
	dns.ClassINET: {
		dns.TypeA:       {ipv4},
		typeWKS:         {ipv4, u8, portBitmap},
		typeNSAP:        {blob},
		dns.TypeNSAPPTR: {plainName},
		dns.TypePX:      {u16, name, name},
		dns.TypeAAAA:    {ipv6},
		dns.TypeEID:     {blob},
		dns.TypeNIMLOC:  {blob},
		dns.TypeSRV:     {u16, u16, u16, name},
		dns.TypeATMA:    {atmAddress},
		dns.TypeKX:      {u16, name},
		typeA6:          {partialAddress},
		dns.TypeAPL:     {repeated(addressPrefix)},
		dns.TypeDHCID:   {blob},
		dns.TypeSVCB:    serviceBinding,
		dns.TypeHTTPS:   serviceBinding,
	},
}
