from jaxsas.algorithms.moead_sas import MOEADSAS as SASPlus
